//! A server inside another program. The protocol itself is tested through the binary, in `bench/tests/serve`.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

use serde_json::{Value, json};
use spindown::config::ArrayConfig;
use spindown::{CreateOptions, Volume};
use spindown_server::{
    Action, Address, Client, Error, Export, Replacement, Server, ServerOptions, Update, perform_offline,
    settle_replacement,
};

const ARRAY: &str = "[[group]]\nlayout = 'raid5'\ndisks = ['d0', 'd1', 'd2']\ndisk_size = '16MiB'\n";

struct Array {
    directory: tempfile::TempDir,
    file: PathBuf,
}

impl Array {
    fn created() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let array = Self { file: directory.path().join("a.toml"), directory };
        fs::write(&array.file, ARRAY).unwrap();
        Volume::create_with(&array.config(), CreateOptions::new()).unwrap();
        array
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn config(&self) -> ArrayConfig {
        ArrayConfig::load(&self.file).unwrap()
    }

    fn open(&self) -> Volume {
        Volume::open(&self.config()).unwrap()
    }

    fn serve(&self) -> Server {
        let options = ServerOptions::new().export(Export::nbd_unix(self.path("nbd"))).control(&self.file);
        Server::start(self.open(), options).unwrap()
    }

    fn replace(&self, old: &str, new: &str) -> Replacement {
        Replacement::new(&self.file, old, self.path(new)).unwrap()
    }
}

/// Picks the export of a new NBD connection.
fn negotiated<S: Read + Write>(mut socket: S) -> S {
    socket.read_exact(&mut [0; 18]).unwrap();
    socket.write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0").unwrap();
    socket.read_exact(&mut [0; 10]).unwrap();
    socket
}

/// Sends a request for the first 4 bytes of the volume, and checks that it succeeds.
fn request(socket: &mut (impl Read + Write), kind: u8, payload: &[u8]) {
    let header = [&[0x25, 0x60, 0x95, 0x13, 0, 0, 0, kind][..], &[0; 16], &[0, 0, 0, 4]].concat();
    socket.write_all(&[&header, payload].concat()).unwrap();
    let mut reply = [0; 16];
    socket.read_exact(&mut reply).unwrap();
    assert_eq!(reply[..8], [0x67, 0x44, 0x66, 0x98, 0, 0, 0, 0]);
}

fn first_bytes(volume: &Volume) -> [u8; 4] {
    let mut bytes = [0; 4];
    volume.read_at(&mut bytes, 0).unwrap();
    bytes
}

#[test]
fn two_exports_and_the_embedder_share_one_volume() {
    let array = Array::created();
    let options = ServerOptions::new()
        .export(Export::nbd_unix(array.path("nbd")))
        .export(Export::nbd_loopback("127.0.0.1:0".parse().unwrap()).unwrap())
        .metrics(array.path("m.prom"));
    let server = Server::start(array.open(), options).unwrap();
    let [Address::Unix(path), Address::Tcp(address)] = &server.addresses()[..] else { panic!("{server:?}") };

    request(&mut negotiated(UnixStream::connect(path).unwrap()), 1, b"spin");
    let (mut reader, mut read) = (negotiated(TcpStream::connect(address).unwrap()), [0; 4]);
    request(&mut reader, 0, &[]);
    reader.read_exact(&mut read).unwrap();
    assert_eq!([read, first_bytes(server.volume())], [*b"spin"; 2]);
    assert!(fs::read_to_string(array.path("m.prom")).unwrap().contains(",state=\"ok\"} 1"));

    let activity = server.stop().unwrap().activity.unwrap();
    assert_eq!((activity.reads, activity.writes), (2, 1));
    assert_eq!(reader.read(&mut read).unwrap(), 0);
}

#[test]
fn dropping_a_server_keeps_unflushed_writes_and_leaves_no_socket() {
    let array = Array::created();
    let server = array.serve();
    let (handle, mut client) =
        (server.volume().clone(), negotiated(UnixStream::connect(array.path("nbd")).unwrap()));
    request(&mut client, 1, b"down");
    drop(server);
    assert!(matches!(handle.flush(), Err(spindown::Error::Closed)));
    assert!(!array.path("nbd").exists() && Client::connect(&array.file).unwrap().is_none());
    let volume = array.open();
    assert!(volume.status().was_clean);
    assert_eq!(&first_bytes(&volume), b"down");
}

#[test]
fn a_start_that_fails_leaves_no_socket_and_the_volume_open() {
    let array = Array::created();
    let volume = array.open();
    let options = ServerOptions::new()
        .control(&array.file)
        .export(Export::nbd_unix(array.path("nbd")))
        .export(Export::nbd_unix(array.path("d0")));
    let error = Server::start(volume.clone(), options).unwrap_err();
    assert!(matches!(&error, Error::Listen { address, .. } if *address == Address::Unix(array.path("d0"))));
    assert!(!array.path("nbd").exists() && !array.path(".a.toml.control").exists());
    volume.write_durably_at(b"open", 0).unwrap();
}

#[test]
fn a_loopback_export_takes_no_other_address() {
    // An export is only a description: nothing listens until a server starts.
    for address in ["0.0.0.0:0", "[::]:0"] {
        let error = Export::nbd_loopback(address.parse().unwrap()).unwrap_err();
        assert!(matches!(error, Error::NotLoopback(_)) && error.is_bad_input());
    }
}

#[test]
fn a_member_is_replaced_from_this_process_from_another_and_with_no_server() {
    let array = Array::created();
    let server = array.serve();
    server.volume().write_at(b"kept", 0).unwrap();
    server.perform(&Action::Replace(array.replace("d0", "n0")), |_| ()).unwrap();
    let client = Client::connect(&array.file).unwrap().unwrap();
    client.perform(&Action::Replace(array.replace("d1", "n1")), |_| ()).unwrap();
    server.stop().unwrap();

    fs::write(array.path("n2"), "precious").unwrap();
    let replace = |force| {
        perform_offline(&array.config(), &Action::Replace(array.replace("d2", "n2").force(force)), |_| ())
    };
    assert!(matches!(replace(false), Err(Error::Engine(spindown::Error::HoldsData { .. }))));
    let status = replace(true).unwrap().status;
    assert_eq!((status.health.as_str(), status.serving), ("ok", false));

    assert!(status.disks.iter().map(|disk| &disk.name).eq(["n0", "n1", "n2"]));
    for old in ["d0", "d1", "d2"] {
        fs::remove_file(array.path(old)).unwrap();
    }
    assert_eq!(&first_bytes(&array.open()), b"kept");
}

#[test]
fn a_replacement_with_no_array_file_to_record_it_changes_nothing() {
    let array = Array::created();
    let server = Server::start(array.open(), ServerOptions::new()).unwrap();
    let error = server.perform(&Action::Replace(array.replace("d0", "n0")), |_| ()).unwrap_err();
    assert!(error.is_bad_input() && error.to_string().contains("array file"), "{error}");
    assert!(!array.path("n0").exists());
}

#[test]
fn a_replacement_that_the_array_file_missed_is_settled_once() {
    let array = Array::created();
    let (old, new) = (array.path("d1"), array.path("n1"));
    fs::write(array.path(".a.toml.replacing"), json!({ "old": old, "new": new }).to_string()).unwrap();
    array.open().replace_with("d1", &new, spindown::ReplaceOptions::new()).unwrap();

    let settled = settle_replacement(&array.file).unwrap().unwrap();
    assert_eq!((settled.old, settled.new), (old, new));
    assert!(fs::read_to_string(&array.file).unwrap().contains("n1"));
    assert_eq!(settle_replacement(&array.file).unwrap(), None);
}

#[test]
fn the_server_answers_the_lines_of_the_first_release() {
    let array = Array::created();
    let _server = array.serve();
    let last_answer = |action: Value| -> Value {
        let mut socket = UnixStream::connect(array.path(".a.toml.control")).unwrap();
        writeln!(socket, "{action}").unwrap();
        serde_json::from_str(&BufReader::new(socket).lines().last().unwrap().unwrap()).unwrap()
    };
    for action in ["Status", "Sleep", "Wake"] {
        assert_eq!(last_answer(json!(action))["Done"]["status"]["policy"], "auto");
    }
    assert_eq!(last_answer(json!("Scrub"))["Done"]["scrub"]["lost_blocks"], 0);
    let replace = |old| json!({ "Replace": { "old": [array.path(old), array.path(old)], "new": null, "force": false } });
    assert_eq!(last_answer(replace("d1"))["Done"]["status"]["disks"][1]["health"], "ok");
    assert!(last_answer(replace("d9"))["BadInput"].as_str().unwrap().contains("not a member"));
    assert!(last_answer(json!("Dance"))["BadInput"].as_str().unwrap().contains("does not know"));
}

#[test]
fn the_client_reads_the_lines_of_the_first_release() {
    const ANSWER: &str = concat!(
        "{\"Progress\":0.5}\n",
        r#"{"Done":{"status":{"health":"ok","capacity_bytes":8,"serving":true,"closed_cleanly":true,"#,
        r#""log":{"place":"here","capacity_bytes":4,"live_bytes":1,"fill":0.25},"policy":"auto","#,
        r#""uptime_seconds":1.5,"reads":1,"writes":2,"read_bytes":3,"written_bytes":4,"stalled_requests":0,"#,
        r#""failed_requests":0,"cache_hits":0,"cache_misses":1,"repaired_blocks":0,"lost_blocks":0,"#,
        r#""modelled_joules":9.5,"policy_counters":{},"disks":[{"name":"d0","role":"data","model":"nearline","#,
        r#""state":"idle","health":"ok","power":"idle","problem":null,"rebuilt":null,"reads":1,"writes":2,"#,
        r#""errors":0,"spin_ups":1,"max_spin_ups_24h":1,"unloads":1,"wakes":{"read":1}}]},"scrub":null}}"#,
        "\n",
    );
    let array = Array::created();
    let listener = UnixListener::bind(array.path(".a.toml.control")).unwrap();
    let old_server = std::thread::spawn(move || {
        let (mut socket, mut line) = (listener.accept().unwrap().0, String::new());
        BufReader::new(&socket).read_line(&mut line).unwrap();
        socket.write_all(ANSWER.as_bytes()).unwrap();
        line
    });
    let (client, mut updates) = (Client::connect(&array.file).unwrap().unwrap(), Vec::new());
    let status = client.perform(&Action::Wake, |update| updates.push(update)).unwrap().status;
    assert_eq!(old_server.join().unwrap(), "\"Wake\"\n");
    assert_eq!(updates, [Update::Progress(0.5)]);
    assert_eq!((status.activity.unwrap().writes, status.disks[0].wakes["read"]), (2, 1));
}
