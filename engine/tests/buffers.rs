//! Buffers are recycled within a process, and must never show what they held before.

use spindown::config::{ArrayConfig, ParseOptions};
use spindown::{Buffer, CreateOptions, Volume};

const SECRET: &[u8; 16] = b"another's secret";

/// Leaves [`SECRET`] all over the memory that the next buffers will come from.
fn recycle_secrets() {
    let lens = (0..11).flat_map(|class| vec![4096 << class; (512 >> class).max(2)]);
    let mut buffers = Vec::from_iter(lens.map(Buffer::new));
    for buffer in &mut buffers {
        buffer.as_chunks_mut().0.fill(*SECRET);
    }
}

#[test]
fn a_buffer_grows_by_zeros_however_it_was_made() {
    let ways: [fn(usize) -> Buffer; 4] = [
        Buffer::new,
        |len| Buffer::from(&vec![0; len][..]),
        |len| Buffer::new(len).clone(),
        |len| {
            let mut grown = Buffer::new(0);
            grown.resize(len);
            grown
        },
    ];
    for (way, make) in ways.iter().enumerate() {
        for (len, larger) in [(0, 4096), (1, 4096), (4097, 8192), (70_000, 1 << 17), (1, 5 << 20)] {
            recycle_secrets();
            let mut buffer = make(len);
            buffer.resize(larger);
            assert!(buffer[..] == vec![0; larger], "way {way}, from {len} to {larger}");
        }
    }
}

#[test]
fn no_recycled_byte_reaches_a_member() {
    let directory = tempfile::tempdir().unwrap();
    let text = "[[group]]\nlayout = 'raid5'\ndisks = ['d0', 'd1', 'd2']\ndisk_size = '16MiB'
                [flash]\ndisks = ['s0', 's1']\ndisk_size = '16MiB'";
    let mut config = ArrayConfig::parse_with(text, &ParseOptions::new().base_dir(directory.path())).unwrap();
    recycle_secrets();
    Volume::create_with(&config, CreateOptions::new()).unwrap();
    for policy in ["auto", "always-on", "ssd-cache"] {
        config.policy = policy.to_owned();
        let volume = Volume::open(&config).unwrap();
        for (offset, len) in [(1, 1), (5000, 700), (1 << 20, 300_001), (4 << 20, 1 << 20)] {
            recycle_secrets();
            volume.write_at(&vec![7; len], offset).unwrap();
            volume.drain().unwrap();
            volume.read_at(&mut vec![0; len], offset).unwrap();
        }
        recycle_secrets();
        volume.sleep().unwrap();
        volume.close().unwrap();
    }
    for member in directory.path().read_dir().unwrap() {
        let path = member.unwrap().path();
        let bytes = std::fs::read(&path).unwrap();
        assert_eq!(bytes.as_chunks().0.iter().position(|chunk| chunk == SECRET), None, "{path:?}");
    }
}
