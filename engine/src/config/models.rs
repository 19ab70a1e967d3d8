//! Disk models: the built-in ones, and reading and writing model files.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use spindown_policies::{DiskModel, Joules, Mechanics, Mode, Watts};
use spindown_text::toml::{Field, Node, Section, Value, fold, number};

use super::ConfigError;
use super::origin::Origin;
use super::validate::require;

const MODEL_KEYS: &[&str] =
    &["active_watts", "idle_watts", "rpm", "seek_ms", "access_ms", "megabytes_per_s", "modes"];
const MODE_KEYS: &[&str] = &["name", "watts", "enter_s", "enter_joules", "wake_s", "wake_joules"];

const MAX_MODES: usize = 16;
const WATTS: RangeInclusive<f64> = 0.0..=1000.0;
const JOULES: RangeInclusive<f64> = 0.0..=1e6;
const MAX_SECONDS: f64 = 600.0;

static BUILT_IN: LazyLock<Vec<DiskModel>> = LazyLock::new(|| {
    let root = Node::parse(include_str!("../../disk-models.toml"));
    root.and_then(|root| read(&root, "")).expect("the tests load the built-in models")
});

/// The built-in disk model with this name, or else the one in the model file at this path. `FILE#NAME`
/// picks one from a file that has several.
///
/// # Errors
/// If there is no such model, or its file is wrong.
pub fn model(name_or_path: impl AsRef<str>) -> Result<DiskModel, ConfigError> {
    find(name_or_path.as_ref(), Path::new(""), |cause| ConfigError::new("", cause))
}

/// The text of a model file that holds `model`.
pub fn model_to_toml(model: &DiskModel) -> String {
    let milliseconds = |time: Duration| time.as_nanos() as f64 / 1e6;
    let seconds = |time: Duration| time.as_nanos() as f64 / 1e9;
    let mut lines = vec![
        format!("[{}]", toml_edit::Key::new(&model.name)),
        format!("active_watts = {}", model.active_watts.0),
        format!("idle_watts = {}", model.idle_watts.0),
        match model.mechanics {
            Mechanics::Rotating { rpm, seek } => format!("rpm = {rpm}\nseek_ms = {}", milliseconds(seek)),
            _ => format!("access_ms = {}", milliseconds(model.access_time())),
        },
        format!("megabytes_per_s = {}", model.bytes_per_s / 1e6),
    ];
    if !model.modes.is_empty() {
        lines.push("modes = [".to_owned());
        lines.extend(model.modes.iter().map(|mode| {
            format!(
                "  {{ name = {}, watts = {}, enter_s = {}, enter_joules = {}, wake_s = {}, wake_joules = {} }},",
                toml_edit::Value::from(&mode.name),
                mode.watts.0,
                seconds(mode.enter),
                mode.enter_joules.0,
                seconds(mode.wake),
                mode.wake_joules.0,
            )
        }));
        lines.push("]".to_owned());
    }
    lines.join("\n") + "\n"
}

/// As [`model`], with paths that start from `base_dir`. `refuse` places an error about the name itself.
pub(super) fn find(
    wanted: &str,
    base_dir: &Path,
    refuse: impl Fn(String) -> ConfigError,
) -> Result<DiskModel, ConfigError> {
    let pick = |models: &[DiskModel], name: &str, missing: String| {
        models.iter().find(|model| fold(&model.name) == fold(name)).cloned().ok_or_else(|| {
            let names = Vec::from_iter(models.iter().map(|model| model.name.as_str()));
            refuse(format!("{missing} {}", names.join(", "))).suggesting(name, names)
        })
    };
    let (path, name) = match wanted.rsplit_once('#') {
        Some((file, name)) if !base_dir.join(wanted).exists() => (base_dir.join(file), Some(name)),
        _ => (base_dir.join(wanted), None),
    };
    let missing = format!("there is no model file `{}`, and the built-in models are", path.display());
    let built_in = pick(&BUILT_IN, wanted, missing);
    if built_in.is_ok() || !path.exists() || path.is_dir() {
        return built_in;
    }
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let models = read(&Node::load(&path)?, &stem).map_err(|error| error.in_file(&path))?;
    match (models.as_slice(), name) {
        ([only], None) => Ok(only.clone()),
        (_, Some(name)) => pick(&models, name, format!("`{}` has no model `{name}`, only", path.display())),
        (_, None) => Err(refuse(format!(
            "`{wanted}` holds {} models; pick one, as in `{wanted}#{}`",
            models.len(),
            models[0].name
        ))),
    }
}

/// The models of a file, of which there is at least one. A model with no table header is called `stem`.
fn read(root: &Node, stem: &str) -> Result<Vec<DiskModel>, ConfigError> {
    let root = Field::root(root);
    let tables = Vec::from_iter(root.entries()?.map(|(_, table)| table));
    if tables.is_empty() || !tables.iter().all(|table| matches!(table.node.value, Value::Table(_))) {
        return Ok(vec![read_model(&root, stem)?]);
    }
    tables.iter().map(|table| read_model(table, &table.node.name)).collect()
}

fn read_model(field: &Field<'_>, name: &str) -> Result<DiskModel, ConfigError> {
    let section = field.section(MODEL_KEYS)?;
    let mut model = DiskModel::default();
    model.name = name.to_owned();
    model.active_watts = Watts(figure(&section, "active_watts")?);
    model.idle_watts = Watts(figure(&section, "idle_watts")?);
    model.mechanics = match (section.field("access_ms"), section.field("rpm").or(section.field("seek_ms"))) {
        (Some(_), None) => Mechanics::Solid { access: time(&section, "access_ms", 1e-3)? },
        (None, Some(_)) => {
            Mechanics::Rotating { rpm: figure(&section, "rpm")?, seek: time(&section, "seek_ms", 1e-3)? }
        }
        _ => return Err(field.error("give either rpm and seek_ms, for a disk, or access_ms, for flash")),
    };
    model.bytes_per_s = (figure(&section, "megabytes_per_s")? * 1e6).round();
    for mode in section.field("modes").iter().flat_map(Field::items) {
        model.modes.push(read_mode(&mode.section(MODE_KEYS)?)?);
    }
    check(&model).map_err(|error| Origin::new(None, field.node).locate(error))?;
    Ok(model)
}

fn read_mode(section: &Section<'_>) -> Result<Mode, ConfigError> {
    let mut mode = Mode::default();
    mode.name = fold(section.required("name")?.text()?);
    mode.watts = Watts(figure(section, "watts")?);
    (mode.enter, mode.enter_joules) =
        (time(section, "enter_s", 1.0)?, Joules(figure(section, "enter_joules")?));
    (mode.wake, mode.wake_joules) = (time(section, "wake_s", 1.0)?, Joules(figure(section, "wake_joules")?));
    Ok(mode)
}

fn figure(section: &Section<'_>, key: &str) -> Result<f64, ConfigError> {
    section.required(key)?.parse(number)
}

fn time(section: &Section<'_>, key: &str, unit_seconds: f64) -> Result<Duration, ConfigError> {
    section.required(key)?.parse(|text| {
        Duration::try_from_secs_f64(number(text)? * unit_seconds)
            .map_err(|_| format!("`{text}` is negative, or too long a time"))
    })
}

fn within(key: &str, value: f64, range: RangeInclusive<f64>) -> Result<(), ConfigError> {
    require(range.contains(&value), key, || {
        format!("{value} is not from {} to {}", range.start(), range.end())
    })
}

/// Refuses figures that no drive has, or that the simulator could not work with.
pub(super) fn check(model: &DiskModel) -> Result<(), ConfigError> {
    within("active_watts", model.active_watts.0, WATTS)?;
    within("idle_watts", model.idle_watts.0, WATTS)?;
    require(model.idle_watts <= model.active_watts, "idle_watts", || {
        "it is more than active_watts".to_owned()
    })?;
    within("megabytes_per_s", model.bytes_per_s / 1e6, 0.1..=1e6)?;
    if let Mechanics::Rotating { rpm, seek } = model.mechanics {
        within("rpm", rpm, 100.0..=100_000.0)?;
        within("seek_ms", seek.as_secs_f64() * 1e3, 0.0..=1000.0)?;
    } else {
        within("access_ms", model.access_time().as_secs_f64() * 1e3, 0.0..=1000.0)?;
    }
    require(model.modes.len() <= MAX_MODES, "modes", || format!("there are more than {MAX_MODES}"))?;
    (0..model.modes.len()).try_for_each(|index| check_mode(model, index))
}

fn check_mode(model: &DiskModel, index: usize) -> Result<(), ConfigError> {
    let (mode, shallower) = (&model.modes[index], &model.modes[..index]);
    let (name, key) = (&mode.name, |key: &str| format!("modes.{index}.{key}"));
    // Names go into logs and reports as they are, beside the states `active` and `idle`.
    let plain = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    require(plain, &key("name"), || format!("`{name}` is not made of letters, digits and underscores"))?;
    let taken =
        matches!(name.as_str(), "active" | "idle") || shallower.iter().any(|other| other.name == *name);
    require(!taken, &key("name"), || format!("another state is called `{name}`"))?;
    within(&key("watts"), mode.watts.0, WATTS)?;
    within(&key("enter_s"), mode.enter.as_secs_f64(), 0.0..=MAX_SECONDS)?;
    within(&key("enter_joules"), mode.enter_joules.0, JOULES)?;
    within(&key("wake_s"), mode.wake.as_secs_f64(), 0.0..=MAX_SECONDS)?;
    within(&key("wake_joules"), mode.wake_joules.0, JOULES)?;
    let (above, watts) = shallower.last().map_or(("idle", model.idle_watts), |mode| (&mode.name, mode.watts));
    require(mode.watts <= watts, &key("watts"), || {
        format!("`{name}` draws more than `{above}`; list the modes from the shallowest to the deepest")
    })
}
