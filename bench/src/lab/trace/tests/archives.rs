//! Tar archives, as the public sets are published.

use std::io::Write;

use super::*;

fn tar(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (name, content) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        builder.append_data(&mut header, name, *content).unwrap();
    }
    builder.into_inner().unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn the_parts_of_a_trace_are_joined_by_time_and_by_volume() {
    // The second hour names the hosts in another order.
    let first = b"133500000000000000,nas,0,Write,0,512,1\n133500000010000000,web,0,Read,0,512,1\n";
    let second = b"133500036000000000,web,0,Read,512,512,1\n133500036010000000,nas,0,Read,0,512,1\n";
    let inner = tar(&[("2.csv", second)]);
    let plain = tar(&[
        ("set/README", b"Please cite us.\n"),
        ("set/1.csv.gz", &gzip(first)),
        ("later.tgz", &gzip(&inner)),
    ]);
    for archive in [gzip(&plain), liblzma::encode_all(&plain[..], 1).unwrap(), plain] {
        let set = open(&[archive]).unwrap();
        assert_eq!(arrivals(&set), [(0, 0), (1000, 1), (3_600_000, 1), (3_601_000, 0)]);
        assert_eq!(
            Vec::from_iter(set.summary().volumes.iter().map(|volume| &*volume.name)),
            ["nas_0", "web_0"]
        );
        assert!(
            set.notes().len() == 1 && set.notes()[0].ends_with("left out: set/README"),
            "{:?}",
            set.notes()
        );
    }
}

#[test]
fn files_that_name_no_volume_are_one_each() {
    let text = fixture_text("small.cloudphysics.csv");
    let set = open(&[tar(&[("w01.csv", text.as_bytes()), ("w02.csv", text.as_bytes())])]).unwrap();
    assert_eq!((set.summary().volumes.len(), set.summary().counts.requests), (2, 16));
}

#[test]
fn a_capture_is_the_same_in_an_archive() {
    let [first, second] = ["sda.blktrace.0", "sda.blktrace.1"].map(|name| fs::read(fixture(name)).unwrap());
    let set = open(&[gzip(&tar(&[("a.0", &first), ("a.1", &second), ("a.2", b"")]))]).unwrap();
    assert_eq!(play(&set), play(&open_fixture("sda.blkparse")));
}

#[test]
fn a_damaged_archive_is_refused_and_not_played_in_part() {
    let good = fixture_text("small.spc");
    let whole = tar(&[("a", good.as_bytes()), ("b", good.repeat(9).as_bytes())]);
    let nested = (0..4).fold(whole.clone(), |inner, _| tar(&[("inner", &inner)]));
    let mut spoilt = gzip(&whole);
    *spoilt.iter_mut().nth_back(5).unwrap() ^= 1;
    for (archive, cause) in [
        (whole[..2000].to_vec(), "t0/b: the archive is cut short"),
        (spoilt, "checksum"),
        (tar(&[("a", good.as_bytes()), ("b", format!("{good}0,x,1,R,2.0").as_bytes())]), "t0/b:9: "),
        (tar(&[("a", good.as_bytes()), ("b", "some,other,table\n".repeat(99_000).as_bytes())]), "t0/b:1: "),
        (tar(&[("README", b"Nothing here.")]), "t0/README:1: "),
        (nested, "nested past the limit"),
    ] {
        let error = open(&[archive]).map(|set| set.summary().clone()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
