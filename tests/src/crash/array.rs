//! Drawing an array, the parts of its volume that are used, and a policy for each opening.

use std::fmt::Write;
use std::ops::Range;

use fastrand::Rng;
use spindown::OpenOptions;
use spindown::config::ArrayConfig;
use spindown::policies::{self, ArrayInfo, LogPlace, Params};

use super::erratic::Erratic;

/// The keys of each group, and its number of disks. The seed picks one array, in turn.
const ARRAYS: &[&[(&str, usize)]] = &[
    &[("layout = 'raid5'", 3)],
    &[("layout = 'raid1'", 2)],
    &[("layout = 'raid6'", 4)],
    &[("layout = 'raid5'\ngears = [2, 3, 5]", 5)],
    &[("layout = 'raid10'", 4)],
    &[("layout = 'span'", 3)],
    &[("layout = 'erasure'\nparity = 3", 6)],
    &[("layout = 'jbod'", 2)],
    &[("layout = 'raid5'", 3), ("layout = 'raid1'", 2)],
    &[("layout = 'raid5'", 5)],
    &[("layout = 'raid1'", 3)],
    &[("layout = 'raid0'\ngears = [1, 3]", 3)],
    &[("layout = 'raid6'", 6)],
    &[("layout = 'raid10'\ncopies = 3", 6)],
    &[("layout = 'span'\nparity = 2", 5)],
    &[("layout = 'raid5'\ngears = [3, 4]", 4)],
    &[("layout = 'raid0'", 2), ("layout = 'raid6'", 4)],
    &[("layout = 'raid10'", 8)],
    &[("layout = 'raid1'", 2), ("layout = 'raid5'\ngears = [2, 3]", 3)],
    &[("layout = 'raid6'\ngears = [3, 4, 6]", 6)],
];

/// These take the place of the others in every eighth turn.
const PLAIN_ARRAYS: &[&[(&str, usize)]] = &[
    &[("layout = 'span'\nplain = true", 4)],
    &[("layout = 'span'\nplain = true\nparity = 2", 5)],
    &[("layout = 'span'\nplain = true", 2)],
];

/// The parameters that make a policy work in another way.
const VARIANTS: &[(&str, &[&str])] = &[
    ("base", &["lru", "arc", "mq", "lirs"]),
    ("writes", &["wt", "wb", "wbeu", "wtdu"]),
    ("epoch_requests", &["20", "15000"]),
    ("second_chance", &["true", "false"]),
    ("pace_writes", &["true", "false"]),
    ("propagation", &["full", "on-demand"]),
    ("rotate_after", &["1", "500"]),
    ("mcfd", &["true", "false"]),
    ("cluster", &["4KiB", "128KiB", "1MiB"]),
    ("design", &["proposed", "measured"]),
];

const REGION_BYTES: u64 = 384 << 10;

pub(super) struct Array {
    pub text: String,
    pub config: ArrayConfig,
    pub info: ArrayInfo,
    /// It is sometimes opened as a benchmark opens it, as if it were full. That makes scrubs slow.
    may_be_full: bool,
}

impl Array {
    pub fn draw(seed: u64, random: &mut Rng) -> Self {
        let mut pick = |values: &[&'static str]| values[random.usize(..values.len())];
        let mut text = format!("[array]\ncache = '{}'\n", pick(&["0", "64KiB", "1MiB"]));
        let mut rare = Rng::with_seed(!seed);
        text += ["", "checksum_cache = 0\n", "checksum_cache = '16KiB'\n"][seed as usize / ARRAYS.len() % 3];
        let mut add =
            |table: std::fmt::Arguments<'_>| writeln!(text, "{table}").expect("a string takes any text");
        let is_plain = seed as usize / ARRAYS.len() % 8 == 6;
        let arrays = if is_plain { PLAIN_ARRAYS } else { ARRAYS };
        let groups = arrays[seed as usize % arrays.len()];
        let parities = 1 + usize::from(groups[0].0.contains("parity = 2"));
        for (keys, disks) in groups {
            let (chunk, model) = (pick(&["4KiB", "4KiB", "16KiB", "64KiB"]), pick(&["nearline", "36z15"]));
            // The larger size has two zones.
            let size = if pick(&["large", "", "", "", "", "", "", "", "", ""]).is_empty() { 16 } else { 70 };
            let is_mixed = pick(&["mixed", "", ""]) == "mixed";
            let sizes = (0..*disks).map(|nth| {
                let is_parity = is_plain && nth + parities >= *disks;
                format!(
                    "{}MiB",
                    if is_mixed && (pick(&["more", ""]) == "more" || is_parity) { size + 5 } else { size }
                )
            });
            add(format_args!("[[group]]\n{keys}\ndisks = {disks}\ndisk_size = {:?}", Vec::from_iter(sizes)));
            add(format_args!("chunk = '{chunk}'\nmodel = '{model}'"));
        }
        if is_plain {
            let count = parities + 1 + usize::from(pick(&["more", "", ""]) == "more");
            add(format_args!("[flash]\ndisks = {count}\ndisk_size = '8MiB'"));
        } else if let count @ ("1" | "2") = pick(&["0", "0", "1", "2"]) {
            add(format_args!("[flash]\ndisks = {count}\ndisk_size = '8MiB'"));
        }
        if pick(&["nvram", ""]) == "nvram" && !is_plain {
            // Wide stripes need larger slots.
            let is_wide = groups.iter().any(|group| group.1 > 5);
            let size = if is_wide { "2MiB" } else { pick(&["1MiB", "2MiB"]) };
            add(format_args!("[nvram]\npath = 'nvram'\nsize = '{size}'"));
        }
        add(format_args!(
            "[log]\nsize = '1MiB'\nevery_write = {}",
            pick(&["true", "false", "false", "false"])
        ));
        match rare.u8(..12) {
            _ if is_plain => {}
            0 => add(format_args!("survives_only = {}", rare.u8(..2))),
            1 if groups[0].1 > 3 => add(format_args!("parity = 3")),
            // Mirrors with a log of one copy, on which ERAID can be tried.
            2..=4 if groups[0].0.contains("raid10") => add(format_args!("survives_only = 0")),
            _ => {}
        }
        add(format_args!("[limits]\nparallel_wakes = {}", pick(&["1", "8"])));
        add(format_args!("stall_share = {}", if rare.u8(..4) == 0 { 0.0 } else { 0.01 }));
        let config = text.parse::<ArrayConfig>().expect("the array is well described");
        let info = spindown::describe(&config).expect("the array fits its disks");
        Self { text, config, info, may_be_full: rare.u8(..64) == 0 && !is_plain }
    }

    pub fn is_plain(&self) -> bool {
        self.config.groups[0].plain
    }

    /// Whether a built-in policy can run on it without knowing the future. A log with one copy keeps the
    /// promises only where no device is lost.
    fn suits(&self, policy: &str) -> bool {
        policies::build(policy, &self.info, &Params::default(), None).is_ok_and(|policy| {
            policy.setup().log != LogPlace::Unprotected || self.config.log.survives_only == Some(0)
        })
    }

    /// A region in the last `bytes` of the volume, which are new.
    pub fn region_in_last(&self, bytes: u64, random: &mut Rng) -> Option<Range<u64>> {
        let (room, end) = (bytes.checked_sub(REGION_BYTES / 2)?, self.info.capacity_bytes());
        let start = end - bytes + [0, room, random.u64(..=room)][random.usize(..3)] / 4096 * 4096;
        Some(start..start + REGION_BYTES / 2)
    }

    /// Two small regions, in order. They favour edges, and sharing their stripes.
    pub fn regions(&self, random: &mut Rng) -> Vec<Range<u64>> {
        let (last, group) = (self.info.capacity_bytes() - REGION_BYTES, &self.info.groups[0]);
        let spares: usize =
            self.info.sets.iter().filter(|set| set.group == 0).map(|set| set.redundancy).sum();
        let data_disks = (group.disks.len() - spares) as u64;
        // The ends of the first checksum page, of the first zone and of some extent.
        let extent_end = self.info.extents[random.usize(..self.info.extents.len())].volume.end;
        let edges = [data_disks << 22, data_disks << 26, extent_end].map(|edge| edge - REGION_BYTES / 2);
        let mut place = || [0, last, random.u64(..last), edges[0], edges[1], edges[2]][random.usize(..6)];
        let (first, second) = (place().min(last), place());
        let group_end =
            self.info.extents.iter().take_while(|it| it.group == 0).last().map_or(0, |it| it.volume.end);
        let beside = first + self.info.extents[0].volume.end.min(group_end / data_disks);
        let mut starts =
            [first, if random.u8(..3) == 0 { beside } else { second }].map(|at| at.min(last) / 4096 * 4096);
        starts.sort_unstable();
        let [low, high] = starts.map(|start| start..start + REGION_BYTES);
        if high.start <= low.end { Vec::from_iter(Some(low.start..high.end)) } else { vec![low, high] }
    }

    /// Picks the policy of the next opening, and gives its name.
    pub fn choose_policy(&mut self, random: &mut Rng) -> (&'static str, OpenOptions) {
        let name = random
            .choice(Vec::from_iter(policies::NAMES.iter().copied().filter(|name| self.suits(name))))
            .expect("always-on suits");
        let options = OpenOptions::new().full(self.may_be_full && random.bool());
        if random.bool() {
            self.config.policy = name.to_owned();
            self.config.policy_params.insert(name.to_owned(), self.parameters(name, random));
            return (name, options);
        }
        let random = random.fork();
        ("erratic", options.policy(move |array| Box::new(Erratic::new(array, random))))
    }

    /// Some of the [`VARIANTS`] that suit the policy and the array.
    fn parameters(&self, policy: &str, random: &mut Rng) -> Params {
        let mut params = Params::default();
        for (key, values) in VARIANTS {
            let mut more = params.clone();
            more.insert(key.to_string(), values[random.usize(..values.len())].to_owned());
            if policies::build(policy, &self.info, &more, None).is_ok() {
                params = more;
            }
        }
        params
    }
}
