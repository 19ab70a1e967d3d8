//! Whatever else on this machine manages disks' power, or wakes them. Nothing here sends a command.

use std::fs;
use std::path::Path;

use super::device::{attribute, children};

/// Programs by the name of their process: what each does, and how to stop that.
const PROGRAMS: [(&str, &str); 4] = [
    (
        "hd-idle",
        "hd-idle is running, and spins disks down on its own; give it `-a DEVICE -i 0` for each, or stop it",
    ),
    (
        "tuned",
        "tuned is running, and its power-saving profiles set disks' APM and standby timers; choose a profile \
         with no [disk] section",
    ),
    ("hddtemp", "hddtemp is running, and its questions can wake disks; stop it"),
    (
        "udisksd",
        "udisks is running, and asks disks for SMART data every ten minutes, which wakes some; stop it with \
         `systemctl mask --now udisks2`",
    ),
];

/// Sentences for the user about the programs and settings on this machine that change disks' power or wake
/// them, each with how to turn it off. They concern every disk. [`Probe::warnings`](super::Probe::warnings)
/// has those that concern one.
pub fn other_power_managers() -> Vec<String> {
    on_machine(Path::new("/"))
}

fn on_machine(root: &Path) -> Vec<String> {
    let running =
        Vec::from_iter(children(&root.join("proc")).iter().map(|process| attribute(process, "comm")));
    let runs = |name: &str| running.iter().any(|process| process == name);
    let lines = |names: &[&str]| Vec::from_iter(names.iter().flat_map(|name| settings(&root.join(name))));
    let sets = |names: &[&str], keys: &[&str]| {
        lines(names)
            .iter()
            .any(|line| line.split_once('=').is_some_and(|(key, _)| keys.contains(&key.trim())))
    };
    let mut found =
        Vec::from_iter(PROGRAMS.iter().filter(|(name, _)| runs(name)).map(|(_, warning)| *warning));
    if runs("smartd") && smartd_wakes(&lines(&["etc/smartd.conf", "etc/smartmontools/smartd.conf"])) {
        found.push("smartd is running, and wakes disks to check them; add `-n standby,q` to their lines in smartd.conf");
    }
    if sets(&["etc/hdparm.conf"], &["apm", "apm_battery", "spindown_time", "force_spindown_time"]) {
        found.push(
            "/etc/hdparm.conf sets disks' APM or standby timers; remove its apm and spindown_time lines",
        );
    }
    if sets(&["etc/udisks2"], &["StandbyTimeout", "APMLevel"]) {
        found.push(
            "a file in /etc/udisks2 sets a disk's APM or standby timer; remove StandbyTimeout and APMLevel",
        );
    }
    if root.join("run/tlp").exists() {
        found.push(
            "TLP is active, and sets disks' APM and runtime power management; leave them out of DISK_DEVICES",
        );
    }
    found.into_iter().map(str::to_owned).collect()
}

/// The lines of a file, or of a folder's `.conf` files, with continued lines joined and comments left out.
fn settings(path: &Path) -> Vec<String> {
    let listed = children(path).into_iter().filter(|file| file.extension().is_some_and(|end| end == "conf"));
    let mut lines = vec![String::new()];
    for bytes in listed.chain([path.to_owned()]).filter_map(|file| fs::read(file).ok()) {
        for line in String::from_utf8_lossy(&bytes).lines() {
            let line = line.trim_start_matches('\u{feff}').split('#').next().unwrap_or_default().trim();
            let last = lines.len() - 1;
            lines[last] += &line.replace('\\', " ");
            if !line.ends_with('\\') {
                lines.push(String::new());
            }
        }
    }
    lines.retain(|line| !line.is_empty());
    lines
}

/// Whether smartd checks some disk whatever its state. With no lines, it checks them all.
fn smartd_wakes(lines: &[String]) -> bool {
    let mut is_default_quiet = false;
    for line in lines {
        let words = Vec::from_iter(line.split_whitespace());
        let is_quiet = words.windows(2).any(|pair| {
            pair[0] == "-n" && (pair[1].starts_with("standby") || pair[1].starts_with("idle"))
                || pair == ["-d", "ignore"]
        });
        match words.first().copied().unwrap_or_default() {
            "DEFAULT" => is_default_quiet = is_quiet,
            // smartd reads no further.
            "DEVICESCAN" => return !is_quiet && !is_default_quiet,
            name if !is_quiet && !is_default_quiet && !name.contains("nvme") => return true,
            _ => {}
        }
    }
    lines.is_empty()
}

/// A warning if the kernel suspends the disk at this place in sysfs when it is idle.
pub(super) fn runtime_power_management(disk: &Path) -> Option<String> {
    let delay = attribute(disk, "device/power/autosuspend_delay_ms").parse::<u64>().ok()?;
    (attribute(disk, "device/power/control") == "auto").then(|| {
        format!(
            "the kernel suspends the drive after {} s without I/O, and spins it up for any command; write `on` to \
             /sys/block/{}/device/power/control, and keep TLP and powertop from changing that",
            delay as f64 / 1e3,
            disk.file_name().unwrap_or_default().display()
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn machine(files: &[(&str, &str)]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        root
    }

    fn warnings(files: &[(&str, &str)]) -> String {
        on_machine(machine(files).path()).join("\n")
    }

    #[test]
    fn programs_and_settings_are_named() {
        for (file, text, warning) in [
            ("proc/71/comm", "hd-idle\n", "hd-idle is running"),
            ("proc/71/comm", "udisksd\n", "udisks is running"),
            (
                "etc/hdparm.conf",
                "/dev/sdb {\r\n\tspindown_time = 24 # two minutes\r\n}",
                "/etc/hdparm.conf sets",
            ),
            ("etc/udisks2/WDC-WD40.conf", "[ATA]\nStandbyTimeout=120", "a file in /etc/udisks2"),
            ("run/tlp/run.conf", "", "TLP is active"),
        ] {
            assert!(warnings(&[(file, text)]).starts_with(warning), "{warning}");
        }
        assert_eq!(warnings(&[("proc/1/comm", "systemd\n"), ("etc/hdparm.conf", "quiet\n#apm = 255")]), "");
    }

    #[test]
    fn smartd_is_named_unless_it_leaves_sleeping_disks_alone() {
        for (text, wakes) in [
            ("", true),
            ("DEVICESCAN -a # -n standby", true),
            ("DEVICESCAN -n sleep", true),
            ("/dev/sda -n standby\n/dev/sdb -a", true),
            ("DEVICESCAN -d removable -n standby -m root\n/dev/sdb -a", false),
            ("DEFAULT -n idle,q\n/dev/sda\n/dev/sdb", false),
            ("/dev/nvme0 -a\n/dev/sda -a \\\n -n standby,q", false),
        ] {
            let found = warnings(&[("proc/9/comm", "smartd\n"), ("etc/smartd.conf", text)]);
            assert_eq!(found.starts_with("smartd is running"), wakes, "{text}");
        }
    }

    #[test]
    fn runtime_power_management_takes_both_of_its_settings() {
        for (control, delay, is_on) in
            [("auto", "15000", true), ("on", "15000", false), ("auto", "-1", false)]
        {
            let root = machine(&[
                ("sdq/device/power/control", control),
                ("sdq/device/power/autosuspend_delay_ms", delay),
            ]);
            let warning = runtime_power_management(&root.path().join("sdq"));
            assert_eq!(
                warning.is_some_and(|it| it.contains("after 15 s") && it.contains("/block/sdq/")),
                is_on
            );
        }
    }
}
