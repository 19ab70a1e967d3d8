//! Shelly and Tasmota.

use std::io::{BufRead, BufReader, Write};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sha2::{Digest, Sha256};
use spindown_hwpower::Meter;

use crate::support::{assert_says, listen, open, read};

type Heard = Arc<Mutex<Vec<String>>>;

/// A meter whose plug sends what `answer` makes of each request, and the request lines that it got.
fn plug(
    kind: &str,
    keys: &str,
    answer: impl Fn(&str) -> String + Clone + Send + 'static,
) -> (Box<dyn Meter>, Heard) {
    let heard = Heard::default();
    let log = Arc::clone(&heard);
    let address = listen(move |mut stream| {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let request: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        log.lock().unwrap().extend(request.first().cloned());
        let _ = stream.write_all(answer(&request.join("\n")).as_bytes());
    });
    (open(&format!("kind = '{kind}'\naddress = 'http://{address}/'\n{keys}")), heard)
}

fn ok(body: &str) -> String {
    format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

/// Tasmota's way of answering.
fn chunked_status(power: &str) -> String {
    let chunks = ["{\"StatusSNS\":{\"ENERGY\":", &format!("{{\"Total\":3.2,\"Power\":{power}}}}}}}"), ""];
    let body: String = chunks.iter().map(|chunk| format!("{:x}\r\n{chunk}\r\n", chunk.len())).collect();
    format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{body}")
}

const SWITCH: &str = r#"{"id":0,"output":true,"apower":41.5,"aenergy":{"total":2.5}}"#;

#[test]
fn shelly_gives_power_or_its_energy_counter_for_one_fixed_request() {
    let keys = "[[channel]]\nname = 'machine'\n[[channel]]\nname = 'shelf'\nid = 1\nquantity = 'energy'";
    let (mut meter, heard) = plug("shelly", keys, |_| ok(SWITCH));
    assert_eq!(read(&mut meter).unwrap(), "41.5 9000");
    assert!(meter.setup().inputs[1].counter);
    assert_eq!(
        *heard.lock().unwrap(),
        [0, 1].map(|id| format!("GET /rpc/Switch.GetStatus?id={id} HTTP/1.1"))
    );
}

#[test]
fn shelly_logs_in_by_digest_and_reuses_the_challenge() {
    let guarded = |request: &str| {
        let hash =
            |text: &str| Sha256::digest(text).iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let field = |name: &str| {
            let rest = request.split_once(&format!(" {name}=")).unwrap_or_default().1;
            rest.split([',', '\n']).next().unwrap().trim_matches('"')
        };
        let (secret, target) = (hash("admin:plug-1:sesame"), hash("GET:/rpc/Switch.GetStatus?id=0"));
        if field("response")
            == hash(&format!("{secret}:60dc:{}:{}:auth:{target}", field("nc"), field("cnonce")))
        {
            return ok(SWITCH);
        }
        let challenge = r#"Digest qop="auth", realm="plug-1", nonce="60dc", algorithm=SHA-256"#;
        format!("HTTP/1.1 401 Unauthorized\r\nWWW-Authenticate: {challenge}\r\n\r\n")
    };
    let (mut meter, heard) = plug("shelly", "password = 'sesame'", guarded);
    assert_eq!([read(&mut meter).unwrap(), read(&mut meter).unwrap()], ["41.5"; 2]);
    assert_eq!(heard.lock().unwrap().len(), 3);
    for keys in ["", "password = 'barley'"] {
        assert_says(read(&mut plug("shelly", keys, guarded).0).unwrap_err(), "wants a password");
    }
}

#[test]
fn tasmota_gives_a_number_or_an_array() {
    let second = "[[channel]]\nname = 'machine'\nid = 2";
    for (keys, power, watts) in
        [("", "37", "37"), ("", "[3,4.5]", "7.5"), (second, "[3,4.5]", "4.5"), ("", "null", "NaN")]
    {
        assert_eq!(read(&mut plug("tasmota", keys, move |_| chunked_status(power)).0).unwrap(), watts);
    }
    assert_says(
        read(&mut plug("tasmota", second, |_| chunked_status("3")).0).unwrap_err(),
        "outlets end at 1",
    );
}

#[test]
fn a_tasmota_password_stays_text_and_stays_out_of_errors() {
    let (mut meter, heard) = plug("tasmota", "password = 'hush&cmnd=x y'", ok);
    let error = read(&mut meter).unwrap_err();
    assert!(!format!("{error} {error:?}").contains("hush"), "{error}");
    let expected = "GET /cm?cmnd=Status%2010&user=admin&password=hush%26cmnd%3Dx%20y HTTP/1.1";
    assert_eq!(*heard.lock().unwrap(), [expected]);
    let (mut meter, _) =
        plug("tasmota", "", |_| ok(r#"{"WARNING":"Need user=<username>&password=<password>"}"#));
    assert_says(read(&mut meter).unwrap_err(), "wants a password");
}

#[test]
fn each_bad_reply_is_an_error_that_says_what_it_was() {
    for kind in ["shelly", "tasmota"] {
        for (reply, message) in [
            (ok("{\"id\":0}"), "does this model meter?"),
            (ok("<html>"), "not JSON"),
            (ok(&" ".repeat(70_000)), "longer than the limit"),
            (ok(SWITCH).replace("2.5}}", ""), "closed the connection"),
            (String::new(), "closed the connection"),
            ("220 ready\r\n".into(), "not HTTP"),
            ("HTTP/1.1 302 Found\r\nLocation: /relay/0?turn=off\r\n\r\n".into(), "HTTP status 302"),
        ] {
            let (mut meter, heard) = plug(kind, "", move |_| reply.clone());
            assert_says(read(&mut meter).unwrap_err(), message);
            assert_eq!(heard.lock().unwrap().len(), 1);
        }
    }
}

#[test]
fn a_plug_that_trickles_bytes_runs_into_the_time_out() {
    let address = listen(|mut stream| {
        while stream.write_all(b"H").is_ok() {
            std::thread::sleep(Duration::from_millis(10));
        }
    });
    let mut meter = open(&format!("kind = 'shelly'\naddress = '{address}'\ntimeout = '200ms'"));
    assert_says(read(&mut meter).unwrap_err(), "no answer within 200ms");
}

#[test]
fn a_shelly_with_no_relay_is_read_through_its_power_meter() {
    for refusal in ["404 Not Found", "500 Internal Server Error"] {
        let (mut meter, heard) =
            plug("shelly", "", move |request| match request.contains("/PM1.GetStatus?id=0 ") {
                true => ok(r#"{"id":0,"voltage":231.2,"apower":38.5,"aenergy":{"total":2.5}}"#),
                false => format!("HTTP/1.1 {refusal}\r\n\r\n"),
            });
        assert_eq!([read(&mut meter).unwrap(), read(&mut meter).unwrap()], ["38.5"; 2]);
        assert_eq!(heard.lock().unwrap().len(), 3);
    }
}

#[test]
fn tasmota_gets_its_own_address_as_the_referer() {
    let guarded = |request: &str| {
        if request.to_lowercase().contains("\nreferer: http://127.0.0.1") {
            chunked_status("17")
        } else {
            String::new()
        }
    };
    assert_eq!(read(&mut plug("tasmota", "", guarded).0).unwrap(), "17");
}
