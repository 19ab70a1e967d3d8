//! What a handle on real files promises its caller.

use std::path::Path;

use spindown::config::{ArrayConfig, ParseOptions};
use spindown::{Buffer, CreateOptions, Error, Request, Volume};

fn config(directory: &Path) -> ArrayConfig {
    let text = "[[group]]\nlayout = 'raid5'\ndisks = ['d0', 'd1', 'd2']\ndisk_size = '16MiB'";
    ArrayConfig::parse_with(text, &ParseOptions::new().base_dir(directory)).unwrap()
}

fn created() -> (tempfile::TempDir, ArrayConfig) {
    let directory = tempfile::tempdir().unwrap();
    let config = config(directory.path());
    Volume::create_with(&config, CreateOptions::new()).unwrap();
    (directory, config)
}

#[test]
fn members_are_locked_until_the_volume_is_closed() {
    let (_files, config) = created();
    let volume = Volume::open(&config).unwrap();
    assert!(matches!(Volume::open(&config), Err(Error::Locked(_))));
    assert!(matches!(
        Volume::create_with(&config, CreateOptions::new().overwrite(true)),
        Err(Error::Locked(_))
    ));
    volume.close().unwrap();
    assert!(matches!(volume.flush(), Err(Error::Closed)));
    assert!(Volume::open(&config).unwrap().status().was_clean);
}

#[test]
fn create_refuses_data_anywhere_in_a_file_and_leaves_nothing_behind() {
    let directory = tempfile::tempdir().unwrap();
    let mut precious = vec![0; 16 << 20];
    precious[9 << 20] = 1;
    std::fs::write(directory.path().join("d1"), &precious).unwrap();
    let refusal = Volume::create_with(&config(directory.path()), CreateOptions::new()).unwrap_err();
    assert!(
        matches!(&refusal, Error::HoldsData { occupied, .. } if occupied[0].name.ends_with("d1")),
        "{refusal}"
    );
    assert!(std::fs::read(directory.path().join("d1")).unwrap() == precious);
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_forced_creation_shows_nothing_of_what_was_there() {
    let (_files, config) = created();
    Volume::open(&config).unwrap().write_durably_at(&[7; 300_000], 0).unwrap();
    assert!(matches!(Volume::create_with(&config, CreateOptions::new()), Err(Error::HoldsData { .. })));
    Volume::create_with(&config, CreateOptions::new().overwrite(true)).unwrap();
    let (volume, mut bytes) = (Volume::open(&config).unwrap(), vec![1; 300_000]);
    volume.write_at(&[9], 400_000).unwrap();
    volume.drain().unwrap();
    volume.read_at(&mut bytes, 0).unwrap();
    assert!(bytes.iter().all(|&byte| byte == 0));
}

#[test]
fn a_request_past_the_end_is_refused_whole() {
    let (_files, config) = created();
    let volume = Volume::open(&config).unwrap();
    let end = volume.capacity();
    for offset in [end - 1, end, u64::MAX] {
        assert!(matches!(volume.write_at(&[1, 2], offset), Err(Error::OutOfRange { .. })));
        assert!(matches!(volume.read_at(&mut [0, 0], offset), Err(Error::OutOfRange { .. })));
        assert!(matches!(volume.discard(offset, 2), Err(Error::OutOfRange { .. })));
    }
    volume.write_at(&[], end).unwrap();
    volume.read_at(&mut [], end).unwrap();
    volume.discard(end, 0).unwrap();
    assert!(volume.is_blank());
}

#[test]
fn dropping_a_volume_finishes_the_requests_in_flight() {
    let (_files, config) = created();
    let volume = Volume::open(&config).unwrap();
    let write = |number: u64| {
        let buffer = Buffer::from(&[number as u8 + 1; 70_000][..]);
        Request::Write { offset: number * 70_000, buffer, fua: false }
    };
    volume.queue().submit_all((0..100).map(|number| (number, write(number))));
    let last = volume.submit(write(100));
    drop(volume);
    last.wait().result.unwrap();

    let (volume, mut bytes) = (Volume::open(&config).unwrap(), vec![0; 101 * 70_000]);
    volume.read_at(&mut bytes, 0).unwrap();
    assert!(volume.status().was_clean);
    assert!(bytes.iter().enumerate().all(|(at, &byte)| usize::from(byte) == at / 70_000 + 1));
}

#[test]
fn threads_that_share_a_sector_do_not_disturb_each_other() {
    let (_files, config) = created();
    let volume = Volume::open(&config).unwrap();
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let volume = volume.clone();
            scope.spawn(move || {
                for round in 1..=30 {
                    let mut read = [0; 3];
                    volume.write_at(&[round; 3], thread * 3).unwrap();
                    volume.read_at(&mut read, thread * 3).unwrap();
                    assert_eq!(read, [round; 3]);
                }
            });
        }
    });
    let mut read = [0; 12];
    volume.drain().unwrap();
    volume.read_at(&mut read, 0).unwrap();
    assert_eq!(read, [30; 12]);
}

#[test]
fn disks_go_to_sleep_when_asked_straight_after_a_stream() {
    let (_files, mut config) = created();
    config.policy = "timer".to_owned();
    let volume = Volume::open(&config).unwrap();
    volume.write_at(&vec![1; 1 << 20], 0).unwrap();
    volume.sleep().unwrap();
    let status = volume.status();
    assert!(status.counters.streamed_bytes > 0);
    assert!(status.disks.iter().all(|disk| disk.power == "standby"));
}
