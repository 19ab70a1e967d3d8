//! The keys of the array file.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use spindown_policies::{Layout, Limits, NAMES, Params};
use spindown_text::toml::{Field, MAX_FILE_BYTES, Node, Section, Value, count, fold, number, truth};
use spindown_text::units::{parse_bytes, parse_duration};

use super::origin::Origin;
use super::validate::MAX_MEMBERS;
use super::{
    ArrayConfig, ConfigError, Devices, GroupConfig, IoConfig, LogConfig, Members, NvramConfig, PowerMethod,
    models, overrides, watch,
};

const SECTIONS: &[&str] =
    &["array", "group", "flash", "nvram", "log", "limits", "io", "spare", "scrub", "alerts", "policy"];
const DEVICE_KEYS: &[&str] = &["disks", "disk_size", "model", "power", "poll", "whole_disk", "detect_modes"];
const LAYOUT_KEYS: &[&str] = &["layout", "chunk", "parity", "copies", "gears", "plain"];

const POWER_METHODS: &[(&str, PowerMethod)] = &[
    ("auto", PowerMethod::Auto),
    ("none", PowerMethod::None),
    ("emulate", PowerMethod::Emulate),
    ("ata", PowerMethod::Ata),
    ("ata12", PowerMethod::Ata12),
    ("scsi", PowerMethod::Scsi),
];

/// How the text of an array file is read.
#[derive(Clone, Debug, Default)]
pub struct ParseOptions {
    base_dir: PathBuf,
    overrides: Vec<(String, String)>,
}

impl ParseOptions {
    /// The text as it is, with paths that start from the current directory.
    pub fn new() -> Self {
        Self::default()
    }

    /// The directory that relative paths in the text start from.
    pub fn base_dir(self, directory: impl Into<PathBuf>) -> Self {
        Self { base_dir: directory.into(), ..self }
    }

    /// Sets a dotted key, whatever the text says. [`ArrayConfig::load_with`] describes keys and values.
    pub fn set(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.overrides.push((key.into(), value.into()));
        self
    }

    /// As [`set`](Self::set), for each key and value in turn.
    pub fn set_all(self, pairs: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>) -> Self {
        pairs.into_iter().fold(self, |options, (key, value)| options.set(key, value))
    }
}

impl FromStr for ArrayConfig {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        Self::parse_with(text, &ParseOptions::new())
    }
}

impl ArrayConfig {
    /// Reads and validates an array file. The paths in it start from its directory.
    ///
    /// # Errors
    /// If it cannot be read or describes no valid array.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::load_with(path, &[])
    }

    /// As [`load`](Self::load), after setting each dotted key of `overrides` to its value, in order.
    ///
    /// Keys look like `limits.stall_share`, `policy.timer.timeout`, `group.0.model`, or `group.model` for
    /// every group. Values need no quotes, an empty one removes its key, and a path starts from the current
    /// directory.
    ///
    /// # Errors
    /// As `load`, and if an override's key or value is wrong.
    pub fn load_with(path: impl AsRef<Path>, overrides: &[(String, String)]) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let text = spindown_text::read(path, MAX_FILE_BYTES)?;
        Self::from_text(&text, Some(path), directory_of(path), overrides).map_err(|error| error.in_file(path))
    }

    /// Reads and validates the text of an array file.
    ///
    /// ```
    /// use spindown::config::{ArrayConfig, ParseOptions};
    ///
    /// let text = "[[group]]\nlayout = 'raid5'\ndisks = 5\ndisk_size = '4TB'";
    /// let config = ArrayConfig::parse_with(text, &ParseOptions::new().set("array.cache", "1GiB"))?;
    /// assert_eq!((config.groups[0].devices.count(), config.cache_bytes), (5, 1 << 30));
    /// # Ok::<(), spindown::config::ConfigError>(())
    /// ```
    ///
    /// # Errors
    /// If the text, with the overrides, describes no valid array.
    pub fn parse_with(text: &str, options: &ParseOptions) -> Result<Self, ConfigError> {
        Self::from_text(text, None, &options.base_dir, &options.overrides)
    }

    pub(super) fn from_text(
        text: &str,
        file: Option<&Path>,
        base_dir: &Path,
        overrides: &[(String, String)],
    ) -> Result<Self, ConfigError> {
        let mut root = Node::parse(text)?;
        // The file's identity is that of the members which it lists itself.
        let is_member_list = |key: &str| {
            !fold(key).starts_with("spare") && [".disks", ".path"].iter().any(|end| fold(key).ends_with(end))
        };
        if overrides.iter().any(|(key, _)| is_member_list(key))
            && root.get("array").and_then(|array| array.get("id")).is_some()
        {
            overrides::apply(&mut root, "array.id", "")?;
        }
        for (key, value) in overrides {
            overrides::apply(&mut root, key, value)?;
        }
        let mut config = array(&root, base_dir)?;
        config.origin = Origin::new(file, &root);
        config.validate().map_err(|error| config.origin.locate(error))?;
        Ok(config)
    }
}

pub(super) fn directory_of(file: &Path) -> &Path {
    file.parent().unwrap_or(Path::new(""))
}

fn array(root: &Node, base_dir: &Path) -> Result<ArrayConfig, ConfigError> {
    let root = Field::root(root).section(SECTIONS)?;
    let mut config = ArrayConfig::new(Vec::new());
    if let Some(array) = root.section("array", &["id", "policy", "cache", "checksum_cache"])? {
        config.id = array.get("id", str::parse)?;
        array.set("policy", |name| Ok(policy_name(name)), &mut config.policy)?;
        array.set("cache", cache_bytes, &mut config.cache_bytes)?;
        array.set("checksum_cache", cache_bytes, &mut config.checksum_cache_bytes)?;
    }
    // One group too many is enough for validation to refuse, and each may cost the reading of a model file.
    for field in root.field("group").iter().flat_map(Field::items).take(MAX_MEMBERS + 1) {
        config.groups.push(group(&field, base_dir)?);
    }
    if let Some(flash) = root.section("flash", DEVICE_KEYS)?
        && !flash.required("disks")?.node.items().is_empty()
    {
        config.flash = Some(devices(&flash, "sata-ssd", base_dir)?);
    }
    if let Some(nvram) = root.section("nvram", &["path", "size"])? {
        let path = nvram.required("path")?.path(base_dir)?;
        config.nvram = Some(NvramConfig::new(path, nvram.required("size")?.parse(parse_bytes)?));
    }
    if let Some(spare) = root.section("spare", &["disks", "power", "whole_disk"])?
        && !spare.required("disks")?.node.items().is_empty()
    {
        config.spares = Some(devices(&spare, "nearline", base_dir)?);
    }
    root.field("scrub").map_or(Ok(()), |field| watch::scrub(&field, &mut config.scrub))?;
    root.field("alerts").map_or(Ok(()), |field| watch::alerts(&field, base_dir, &mut config.alerts))?;
    root.field("log").map_or(Ok(()), |field| log(&field, &mut config.log))?;
    root.field("limits").map_or(Ok(()), |field| limits(&field, &mut config.limits))?;
    root.field("io").map_or(Ok(()), |field| io(&field, &mut config.io))?;
    root.field("policy").map_or(Ok(()), |field| policy_params(&field, &mut config))?;
    Ok(config)
}

fn group(field: &Field<'_>, base_dir: &Path) -> Result<GroupConfig, ConfigError> {
    let section = field.section(&[LAYOUT_KEYS, DEVICE_KEYS].concat())?;
    let layouts = Vec::from_iter(Layout::ALL.iter().map(|&layout| (layout.name(), layout)));
    let layout = section.required("layout")?.choice(&layouts)?;
    let mut group = GroupConfig::new(layout, devices(&section, "nearline", base_dir)?);
    section.set("chunk", parse_bytes, &mut group.chunk_bytes)?;
    group.parity = section.get("parity", count)?;
    group.copies = section.get("copies", count)?;
    section.set("plain", truth, &mut group.plain)?;
    for gear in section.field("gears").iter().flat_map(Field::items) {
        group.gears.push(gear.parse(count)?);
    }
    Ok(group)
}

fn devices(section: &Section<'_>, default_model: &str, base_dir: &Path) -> Result<Devices, ConfigError> {
    let disks = section.required("disks")?;
    let members = match &disks.node.value {
        Value::Literal(_) => Members::Count(disks.parse(count)?),
        Value::Text(text) if count::<usize>(text.trim()).is_ok() => Members::Count(disks.parse(count)?),
        _ => Members::Paths(disks.items().map(|disk| disk.path(base_dir)).collect::<Result<_, _>>()?),
    };
    let model = match section.field("model") {
        Some(field) => models::find(field.text()?, field.base(base_dir), |cause| field.error(cause))?,
        None => models::model(default_model)?,
    };
    let mut devices = Devices::new(members, None, model);
    for size in section.field("disk_size").iter().flat_map(Field::items) {
        devices.disk_sizes.push(size.parse(parse_bytes)?);
    }
    if devices.disk_sizes.len() == 1 {
        devices.disk_bytes = devices.disk_sizes.pop();
    }
    if let Some(power) = section.field("power") {
        devices.power.method = power.choice(POWER_METHODS)?;
    }
    section.set("poll", truth, &mut devices.power.poll)?;
    section.set("whole_disk", truth, &mut devices.power.whole_disk)?;
    section.set("detect_modes", truth, &mut devices.power.detect_modes)?;
    Ok(devices)
}

fn log(field: &Field<'_>, log: &mut LogConfig) -> Result<(), ConfigError> {
    let section = field.section(&["size", "parity", "survives_only", "every_write"])?;
    log.bytes = section.get("size", parse_bytes)?;
    log.parity = section.get("parity", count)?;
    log.survives_only = section.get("survives_only", count)?;
    section.set("every_write", truth, &mut log.every_write)
}

fn limits(field: &Field<'_>, limits: &mut Limits) -> Result<(), ConfigError> {
    let section = field.section(&[
        "spin_ups_per_day",
        "unloads_per_day",
        "stall_share",
        "waits_per_day",
        "protect_streams",
        "ready_hours",
        "read_ahead_per_day",
        "parallel_wakes",
    ])?;
    // Each of these two binds alone, unless both are given.
    if section.field("stall_share").is_some() {
        limits.waits_per_day = None;
    }
    section.set("waits_per_day", |text| count(text).map(Some), &mut limits.waits_per_day)?;
    section.set("protect_streams", truth, &mut limits.protect_streams)?;
    limits.ready_hours = section.get("ready_hours", str::parse)?;
    limits.read_ahead_per_day = section.get("read_ahead_per_day", parse_bytes)?;
    section.set("spin_ups_per_day", count, &mut limits.spin_ups_per_day)?;
    section.set("unloads_per_day", count, &mut limits.unloads_per_day)?;
    section.set("stall_share", share, &mut limits.stall_share)?;
    section.set("parallel_wakes", count, &mut limits.parallel_wakes)
}

fn io(field: &Field<'_>, io: &mut IoConfig) -> Result<(), ConfigError> {
    let section = field.section(&["io_uring", "direct", "sqpoll", "deadline", "wait_for_members"])?;
    section.set("deadline", parse_duration, &mut io.deadline)?;
    section.set("wait_for_members", parse_duration, &mut io.wait_for_members)?;
    section.set("io_uring", truth, &mut io.io_uring)?;
    section.set("direct", truth, &mut io.direct)?;
    section.set("sqpoll", truth, &mut io.sqpoll)
}

fn policy_params(field: &Field<'_>, config: &mut ArrayConfig) -> Result<(), ConfigError> {
    if field.node.scalar().is_some() {
        return Err(field.error("the policy's name belongs under [array]"));
    }
    for (_, table) in field.entries()? {
        let name = policy_name(&table.node.name);
        if !NAMES.contains(&name.as_str()) && name != config.policy {
            // An embedder's policy may have any name, but a near miss would be ignored in silence.
            let error = table.error("there is no such policy").suggesting(&name, NAMES.iter().copied());
            if error.suggestion().is_some_and(|near| strsim::osa_distance(&name, near) <= 2) {
                return Err(error);
            }
        }
        let mut params = Params::new();
        for (key, value) in table.entries()? {
            let items: Result<Vec<_>, _> = value.items().map(|item| item.text()).collect();
            params.insert(key.to_owned(), items?.join(","));
        }
        config.policy_params.insert(name, params);
    }
    Ok(())
}

/// The built-in policy's own spelling of `name`, or else `name` in lower case.
fn policy_name(name: &str) -> String {
    NAMES
        .iter()
        .find(|known| fold(known) == fold(name))
        .map_or_else(|| name.to_lowercase(), |&known| known.to_owned())
}

fn cache_bytes(text: &str) -> Result<u64, String> {
    if text.eq_ignore_ascii_case("unlimited") {
        return Ok(u64::MAX);
    }
    parse_bytes(text).map_err(|cause| cause + ", or 0 or \"unlimited\"")
}

fn share(text: &str) -> Result<f64, String> {
    match text.strip_suffix('%') {
        Some(percent) => Ok(number(percent.trim_end())? / 100.0),
        None => number(text),
    }
}
