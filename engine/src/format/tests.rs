//! Seeded fuzzing of every parser of on-disk bytes, alone and under an array that is being opened.
//!
//! `SPINDOWN_FUZZ_SCALE=100` makes each test run a hundred times as long.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use spindown_policies::{BlockId, DiskId};

use super::*;
use crate::config::ArrayConfig;
use crate::faults::Chore;
use crate::{Buffer, OpenOptions, Request, Shelf, Simulator};

/// The header and the log of each device lie before this.
const METADATA_BYTES: usize = 2 << 20;
const ARRAYS: [(&str, &str); 4] = [
    ("paraid", "layout = 'raid5'\ngears = [3, 4]"),
    ("ssd-cache", "layout = 'raid6'"),
    ("reraid", "layout = 'raid10'"),
    ("rimac", "layout = 'raid5'"),
];

fn seeds(count: u64) -> Range<u64> {
    let scale =
        std::env::var("SPINDOWN_FUZZ_SCALE").map_or(1, |scale| scale.parse().expect("a whole number"));
    0..count * scale
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Superblock,
    Label,
    Record,
    Stamp,
    ZoneMap,
    Note,
}

fn field(bytes: &[u8], at: usize) -> usize {
    u32::from_le_bytes(*bytes[at..].first_chunk().unwrap()) as usize
}

impl Kind {
    const ALL: [Self; 6] =
        [Self::Superblock, Self::Label, Self::Record, Self::Stamp, Self::ZoneMap, Self::Note];

    fn starts(self, bytes: &[u8]) -> bool {
        let magic: &[u8] = match self {
            Self::Superblock => b"SPINDOWN",
            Self::Label => b"SPINARE2",
            Self::Record => b"SPINREC",
            Self::Stamp => b"SPINSTMP",
            Self::Note => b"SPINNOTE",
            Self::ZoneMap => return bytes.starts_with(b"ZM") && bytes[3] == 0,
        };
        bytes.starts_with(magic)
    }

    /// The bytes of a sound one that hold its fields.
    fn fields(self, bytes: &[u8]) -> Range<usize> {
        match self {
            Self::Superblock => 8..20 + field(bytes, 12),
            Self::Record => 7..Header::BYTES + field(bytes, 36).min(400),
            Self::Label | Self::Stamp => 8..56,
            Self::ZoneMap => 0..6,
            Self::Note => 8..300,
        }
    }

    /// Makes its CRCs right, as far as its lengths allow.
    fn reseal(self, array: ArrayId, bytes: &mut [u8]) {
        match self {
            Self::Superblock => {
                let body = bytes.get(20..20 + field(bytes, 12)).unwrap_or_default();
                let crc = crc32fast::hash(&[&bytes[8..12], body].concat());
                bytes[16..20].copy_from_slice(&crc.to_le_bytes());
            }
            Self::Record => {
                let entries = bytes.get(Header::BYTES..Header::BYTES + field(bytes, 36)).unwrap_or_default();
                let crc = crc32fast::hash(entries);
                bytes[44..48].copy_from_slice(&crc.to_le_bytes());
                Seal::Scrambled.close(array, &mut bytes[..Header::BYTES]);
            }
            Self::Note => array.seal(&mut bytes[..BLOCK]),
            _ => array.seal(&mut bytes[..SECTOR]),
        }
    }

    /// Whether the parser takes `bytes`. What it takes must survive being written and read again.
    fn parses(self, array: ArrayId, bytes: &[u8]) -> bool {
        let superblock = |bytes: &[u8]| match Found::from_copies([Some(bytes), None, None]) {
            Found::Member(superblock, ..) => Some(superblock),
            _ => None,
        };
        match self {
            Self::Superblock => superblock(bytes)
                .inspect(|found| {
                    let again = Superblock { version: VERSION, ..*found.clone() };
                    assert_eq!(superblock(&found.encode(found.member)).as_deref(), Some(&again));
                })
                .is_some(),
            Self::Label => Label::decode(array, bytes)
                .inspect(|found| assert_eq!(Label::decode(array, &found.encode(array)).as_ref(), Some(found)))
                .is_some(),
            Self::Record => Header::decode(array, Seal::Scrambled, bytes)
                .and_then(|header| Record::decode(&header, bytes))
                .is_some(),
            Self::Stamp => Stamp::decode(array, bytes).is_some(),
            Self::Note => (0..4).any(|id| Note::decode(array, id, bytes).is_some()),
            // A sector that is not taken counts all of its zones as written.
            Self::ZoneMap => (0..4).any(|disk| !ZoneMap::decode(array, disk, [bytes, &[]]).contains(99)),
        }
    }
}

/// Changes a few of `fields`, mostly to values that lie at some edge.
fn mutate(bytes: &mut [u8], fields: Range<usize>, random: &mut Rng) {
    for _ in 0..[1, 1, 1, 2, 4][random.usize(..5)] {
        let at = random.usize(fields.clone());
        let run = at..fields.end.min(at + (1 << random.u8(..4)));
        match random.u8(..7) {
            0 => bytes[run].fill(0),
            1 => bytes[run].fill(u8::MAX),
            2 => random.fill(&mut bytes[run]),
            3 => bytes[at] = random.u8(..10),
            4 => bytes[at] = bytes[at].wrapping_add([1, u8::MAX][random.usize(..2)]),
            _ => bytes[at] ^= 1 << random.u8(..8),
        }
    }
}

/// Submits a little of everything. The answers do not matter: the array may be nonsense.
fn exercise(simulator: &mut Simulator, random: &mut Rng, count: u64) {
    for tag in 0..count {
        let (offset, mut buffer) =
            (random.u64(..1000) * 512, Buffer::new([512, 8192, 400 << 10][random.usize(..3)]));
        buffer.fill(tag as u8 + 1);
        let request = match tag % 6 {
            0 => Request::Read { offset, buffer },
            1 => Request::Discard { offset, len: buffer.len() as u64 },
            2 => Request::Flush,
            _ => Request::Write { offset, buffer, fua: tag % 2 == 0 },
        };
        simulator.submit(tag, request);
        simulator.wait(Some(simulator.now() + Duration::from_secs(60)), &mut Vec::new());
    }
}

/// An array that was stopped in the middle of its work.
struct Sample {
    config: ArrayConfig,
    shelf: Shelf,
    array: ArrayId,
    devices: Vec<Vec<u8>>,
}

impl Sample {
    fn all() -> Vec<Self> {
        ARRAYS.into_iter().map(Self::new).collect()
    }

    fn new((policy, group): (&str, &str)) -> Self {
        let text = format!(
            "[array]\npolicy = '{policy}'\n[[group]]\n{group}\ndisks = 4\ndisk_size = '16MiB'\nchunk = '4KiB'\n\
             [flash]\ndisks = 1\ndisk_size = '8MiB'\n[nvram]\npath = 'nvram'\nsize = '2MiB'\n"
        );
        let config = text.parse::<ArrayConfig>().unwrap();
        let (mut simulator, mut random) =
            (Simulator::new(&config, OpenOptions::new()).unwrap(), Rng::with_seed(1));
        exercise(&mut simulator, &mut random, 12);
        simulator.sleep().unwrap();
        simulator.wake().unwrap();
        exercise(&mut simulator, &mut random, 18);
        let (mut shelf, mut devices) = (simulator.abandon(), Vec::new());
        (0..6).for_each(|device| shelf.edit(device, 0, METADATA_BYTES, |bytes| devices.push(bytes.to_vec())));
        let Found::Member(superblock, ..) = Found::from_copies([Some(&devices[0]), None, None]) else {
            panic!("a member has a superblock");
        };
        Self { config, shelf, array: superblock.array, devices }
    }

    /// The device and the offset of everything of `kind`.
    fn find(&self, kind: Kind) -> Vec<(usize, usize)> {
        let places =
            (0..6).flat_map(|device| (0..METADATA_BYTES).step_by(SECTOR).map(move |at| (device, at)));
        places.filter(|&(device, at)| kind.starts(&self.devices[device][at..])).collect()
    }
}

#[test]
fn parsers_take_any_bytes_and_notice_every_change() {
    let samples = Sample::all();
    for kind in Kind::ALL {
        let mut sound = Vec::new();
        for sample in &samples {
            let whole = |(device, at): (usize, usize)| {
                let bytes = &sample.devices[device][at..];
                let len = match kind {
                    Kind::Record => field(bytes, 32).min(4 * BLOCK),
                    Kind::Superblock | Kind::Note => BLOCK,
                    _ => SECTOR,
                };
                (sample.array, &bytes[..len.min(bytes.len())])
            };
            sound.extend(sample.find(kind).into_iter().map(whole).filter(|each| kind.parses(each.0, each.1)));
        }
        let mut taken = 0;
        for seed in seeds(4000) {
            let mut random = Rng::with_seed(seed);
            let (array, original) = *random.choice(&sound).expect("the samples hold every kind");
            let mut bytes = original.to_vec();
            mutate(&mut bytes, kind.fields(original), &mut random);
            assert_eq!(kind.parses(array, &bytes), bytes == original, "{kind:?}, seed {seed}");
            kind.reseal(array, &mut bytes);
            taken += u64::from(kind.parses(array, &bytes));
            kind.parses(array, &bytes[..random.usize(..bytes.len())]);
        }
        assert!((400..seeds(4000).end).contains(&taken), "{taken} changed {kind:?}s were taken");
    }
}

/// A lost shard of a row that a crash left half written is computed as just such a sum.
#[test]
fn three_records_add_up_to_a_fourth_only_in_version_1() {
    let (array, mut random) = (ArrayId(7), Rng::with_seed(1));
    let mut forged = |seal| {
        let mut sum = vec![0; 2 * BLOCK];
        for _ in 0..3 {
            let (mut record, mut payload) = (RecordBuilder::default(), [0; BLOCK]);
            random.fill(&mut payload);
            let (block, at) = (BlockId::new(DiskId::new(0), random.u64(..1000)), record.payload(&payload));
            record.entry(Entry::Piece { block, bytes: 0..BLOCK, digest: digest(&payload), at });
            let position = Position { lane: Lane::Data, epoch: 1, lsn: random.u64(..999) << 13, durable: 0 };
            let (_, bytes) = record.finish(array, seal, position, BLOCK);
            sum.iter_mut().zip(bytes.iter()).for_each(|(sum, byte)| *sum ^= byte);
        }
        Header::decode(array, seal, &sum).and_then(|header| Record::decode(&header, &sum)).is_some()
    };
    assert!((0..100).all(|_| forged(Seal::Plain)));
    assert!(!(0..100).any(|_| forged(Seal::Scrambled)));
}

#[test]
fn an_array_with_senseless_metadata_opens_or_is_refused() {
    let samples = Sample::all();
    let places: Vec<_> = samples.iter().map(|sample| Kind::ALL.map(|kind| sample.find(kind))).collect();
    let mut opened = 0;
    // The extra seed makes a label that has NVRAM as one of several shards.
    for seed in seeds(400).chain([3585]) {
        let mut random = Rng::with_seed(seed);
        let (number, kind) = (
            random.usize(..samples.len()),
            Kind::ALL[[0, 0, 0, 1, 1, 2, 2, 2, 3, 4 + (seed % 2) as usize][random.usize(..10)]],
        );
        let (sample, places) = (&samples[number], &places[number][kind as usize]);
        let Some(&(device, at)) = random.choice(places) else { continue };
        let (mut shelf, chosen) = (sample.shelf.clone(), &sample.devices[device][at..][..SECTOR]);
        // One changed copy would mostly be outvoted.
        let everywhere = kind == Kind::Superblock && random.u8(..4) > 0;
        for &(device, at) in
            places.iter().filter(|each| everywhere || sample.devices[each.0][each.1..].starts_with(chosen))
        {
            shelf.edit(device, at as u64, BLOCK, |bytes| {
                mutate(bytes, kind.fields(chosen), &mut random.clone());
                kind.reseal(sample.array, bytes);
            });
        }
        shelf.crash_after(20_000);
        let survived = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let options = OpenOptions::new().discard_log(random.u8(..16) == 0);
            let mut simulator = Simulator::open(&sample.config, shelf, options).ok()?;
            exercise(&mut simulator, &mut random, 5);
            for chore in [Chore::Scrub, Chore::Close] {
                simulator.begin(0, chore);
                simulator.wait(Some(simulator.now() + Duration::from_secs(600)), &mut Vec::new());
            }
            Some(simulator.status())
        }));
        opened +=
            u64::from(survived.unwrap_or_else(|_| panic!("seed {seed} panics on a {kind:?}")).is_some());
    }
    assert!((100..seeds(360).end).contains(&opened), "{opened} arrays opened");
}
