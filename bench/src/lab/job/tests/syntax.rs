//! Job files and flags: what they mean, and how bad ones are refused.

use std::fs;

use super::*;
use crate::lab::job::parse::value::{self, SECOND, Units};

/// Writes `job.fio` and other files into a new folder, and returns the job's path.
fn saved(files: &[(&str, &[u8])]) -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, content)| fs::write(folder.path().join(name), content).unwrap());
    let path = folder.path().join("job.fio").display().to_string();
    (folder, path)
}

#[test]
fn numbers_and_times_mean_what_they_do_in_fio() {
    let (binary, decimal) = (Units::default(), Units { decimal: true });
    for (text, expected) in [
        ("4k", 4096),
        ("4KB", 4096),
        ("4KiB", 4000),
        ("512b", 512),
        ("0x1000", 4096),
        ("1.5m", 3 << 19),
        ("(2^3^2-2*(1+1k%1000))", 462),
        ("2*8k", 16384),
        ("1152921504606846975", (1 << 60) - 1),
    ] {
        assert_eq!(binary.number(text), Ok(expected), "{text}");
    }
    assert_eq!((decimal.number("4k"), decimal.number("4KiB")), (Ok(4000), Ok(4096)));
    for bad in [
        "",
        "k",
        "-1",
        "4x",
        "4kk",
        "1.2E+11",
        "1,5",
        "(1/0)",
        "(1",
        "8k-4k",
        "9999999p",
        "4é",
        &"(".repeat(9999),
    ] {
        assert!(binary.number(bad).is_err(), "{bad}");
    }
    for (text, micros) in
        [("2", 2_000_000), ("2M", 120_000_000), ("5msec", 5000), ("(500)", 500), ("(1s+1)", 1_000_001)]
    {
        assert_eq!(value::time(text, SECOND), Ok(micros * 1000), "{text}");
    }
    assert!(binary.number(&value::expand("$pagesize*$ncpus*$mb_memory")).unwrap() >= 4096);
}

#[test]
fn sections_inherit_from_the_globals_above_them_and_from_flags() {
    let job = "[global]\nblocksize=8k ; aliases work\nio_limit=1\n[a]\n\
        [global]\nreadwrite=write\nwait_for_previous\n[b]\ninclude more/${SPINDOWN_UNSET}../sizes.inc\n[c]\n";
    let (folder, path) =
        saved(&[("job.fio", job.as_bytes()), ("sizes.inc", b"# a comment\nbs=2ki\nkb_base=1000")]);
    fs::create_dir(folder.path().join("more")).unwrap();
    let line = format!("offset=1m {path} bs=64k");
    assert_eq!(requests(&line), "r1024+8 w1024+2 w1024+8");
    assert_eq!(plan(&line).unwrap().notes(), [format!("{path}:2: bs=8k overrides --bs, as in fio")]);
    assert_eq!(requests("size=4k name=a rw=write name=global bs=2k name=b stonewall"), "w0+4 r0+2 r2+2");
    assert_eq!(value::expand("<${CARGO_PKG_NAME}>"), "<spindown-bench>");
}

#[test]
fn a_file_as_people_save_it_means_the_same() {
    let clean = "[global]\nsize=64k\n[a]\nrw=randwrite\nbs=8k\nnorandommap\n";
    let utf16: Vec<_> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let untidy = format!("\u{feff}My test\n\n{}", clean.replace('=', " =\t").replace('\n', " \r\n\r\n  "));
    let results = [clean.as_bytes(), &utf16, untidy.trim_end().as_bytes(), clean.to_uppercase().as_bytes()]
        .map(|content| requests(&saved(&[("job.fio", content)]).1));
    assert!(results[0].starts_with('w') && results.iter().all(|result| *result == results[0]));
}

#[test]
fn a_bad_file_is_refused_with_its_line() {
    for (job, expected) in [
        ("[a]\niodpeth=4", "job.fio:2: unknown option `iodpeth`; did you mean `iodepth`?"),
        ("[a]\n\nrw=randomread", "did you mean `randread`?"),
        ("[a]\nsize=1.2E+11", "job.fio:2: size=1.2E+11: expected a number"),
        ("[a]\nsize=${SPINDOWN_UNSET}", "job.fio:2: size: the value is missing"),
        ("[global]\nzonemode=zbd\n[a]", "job.fio:2: zonemode=zbd: this would change the workload"),
        ("[a]\nexec_prerun=true", "job.fio:2: exec_prerun=true: this would change"),
        ("bs=4k\n[a]", "job.fio:1: this comes before any section"),
        ("[a\n", "job.fio:1: a section's heading"),
        ("[global]\nbs=4k", "job.fio: there is no job in it"),
        ("[a]\ninclude absent", "job.fio:2: `absent` does not exist"),
        ("[a]\ninclude job.fio", "job.fio:1: an included file may not have sections"),
        ("[a]\ninclude loop", "loop:1: includes are nested deeper than the limit"),
        ("\n[a]\nsize=65m", "job.fio:2: job `a`: its offset and size reach to 65 MiB"),
    ] {
        let (_folder, path) = saved(&[("job.fio", job.as_bytes()), ("loop", b"include loop")]);
        let message = refusal(&path);
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn bad_values_and_limits_are_refused_before_anything_runs() {
    for (job, expected) in [
        ("bs=0", "--bs=0: it must be at least 1"),
        ("bs=1g", "over the limit of 256 MiB"),
        ("iodepth=5000", "over the limit of 4096"),
        ("numjobs=3000 name=a name=b", "the limit of 4096 jobs"),
        ("bs=64m iodepth=64 numjobs=2", "8 GiB in flight"),
        ("rwmixread=101", "over the limit of 100"),
        ("bssplit=4k/60:8k/60", "add up to 120"),
        ("random_distribution=zoned:50/50", "add up to 50%"),
        ("rw=randread random_distribution=zoned_abs:100/1g", "less than its zones"),
        ("size=1k", "less than one block"),
        ("offset=100%", "less than one block"),
        ("offset=1p offset_increment=1000p numjobs=99", "past the volume's end"),
        ("percentile_list=50:101", "--percentile_list"),
        ("ioengine=cpuio", "would change the workload"),
        ("wait_for=later", "comes before it"),
        ("verify_only", "needs verify"),
        ("rw=write verify=md5 bsrange=1k-2k bs_unaligned", "to verify, all offsets"),
        ("verify_pattern='file'", "a file cannot be named"),
    ] {
        let message = refusal(job);
        assert!(message.contains(expected), "{job}: {message}");
    }
}

#[test]
fn options_without_meaning_here_share_one_note() {
    let plan = plan("ioengine=libaio direct=1 thread name=a filename=x name=b filename=y nrfiles=1").unwrap();
    assert_eq!(plan.notes(), ["these options have no effect here: ioengine, direct, thread, filename"]);
}
