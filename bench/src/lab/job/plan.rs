//! From sections to jobs: inheritance, clones, groups, and every check that needs no volume.

use std::path::PathBuf;
use std::rc::Rc;

use spindown::policies::units::format_bytes;

use super::limits::{MAX_BYTES_IN_FLIGHT, MAX_FILES, MAX_JOBS};
use super::parse::flags::Flags;
use super::parse::names::Support;
use super::parse::options::Options;
use super::parse::{Origin, Section, Setting, file};
use super::placement;
use super::workload::{Direction, Script};
use crate::common::error::{Error, Result};
use crate::lab::bytes;
use crate::lab::target::MAX_REQUEST_BYTES;

/// What the clones of one job section have in common.
#[derive(Debug)]
pub struct Definition {
    pub name: String,
    origin: Origin,
    pub options: Options,
    /// The section's own settings, for the report.
    pub settings: Vec<Setting>,
    pub script: Option<Script>,
    /// Jobs of one stage run together; a stonewall starts the next.
    pub stage: usize,
    /// The reporting group.
    pub group: usize,
}

impl Definition {
    pub fn error(&self, cause: impl std::fmt::Display) -> Error {
        self.origin.error(format_args!("job `{}`: {cause}", self.name))
    }

    /// The longest request of each direction, or 0 for one that the job does not issue.
    pub fn longest(&self) -> [u64; 3] {
        if let Some(script) = &self.script {
            return script.longest;
        }
        let (requests, mut longest) = (&self.options.requests, [0; 3]);
        for (direction, sized_as) in requests.mode.directions(requests.read_percent) {
            longest[direction as usize] = requests.sizes[sized_as as usize].most();
        }
        longest
    }

    /// Whether the job changes the volume.
    pub fn writes(&self) -> bool {
        let [_, write, trim] = self.longest();
        !self.options.data.verify_only && write + trim > 0
    }

    fn buffer_bytes(&self) -> u64 {
        let longest = self.longest();
        longest[Direction::Read as usize].max(longest[Direction::Write as usize])
    }
}

/// One clone.
#[derive(Debug)]
pub struct Job {
    pub definition: Rc<Definition>,
    /// Counted from 0 within its definition.
    pub clone: u64,
}

/// The jobs of one run, checked as far as they can be without the volume.
#[derive(Debug, Default)]
pub struct Plan {
    pub(super) jobs: Vec<Job>,
    pub(super) globals: Vec<Setting>,
    notes: Vec<String>,
    ignored: Vec<&'static str>,
}

impl Plan {
    /// Combines flags and job files as fio does: the flags before any `--name` are defaults for all jobs, and
    /// each file waits for the one before it. With `only`, other job sections are left out.
    pub fn load(files: &[PathBuf], flags: &Flags, only: &[String]) -> Result<Self> {
        let mut plan = Self::default();
        let (leading, mut named) = flags.sections()?;
        if files.is_empty() && named.iter().all(Section::is_global) {
            named.push(Section::new("job", Origin::CommandLine));
        }
        let mut defaults = Options::default();
        let mut sources = vec![[vec![leading.clone()], named].concat()];
        for path in files {
            let sections = file::read(path, &mut plan.notes)?;
            if sections.iter().all(Section::is_global) {
                let cause = "there is no job in it; a job is a section such as [test], apart from [global]";
                return Err(Error::in_file(bytes::display_name(path), cause));
            }
            plan.note_overridden(&leading, &sections);
            sources.push(sections);
        }
        let present = |name: &&String| sources.iter().flatten().any(|section| section.name == **name);
        if let Some(missing) = only.iter().find(|name| !present(name)) {
            return Err(Error::input(format_args!("--section={missing}: there is no such section")));
        }
        for (source, sections) in sources.into_iter().enumerate() {
            let mut inherited = defaults.clone();
            let mut after_other_file = source > 1;
            for section in sections {
                if section.is_global() {
                    plan.apply(&section, &mut inherited)?;
                    plan.globals.extend(section.settings);
                } else if only.is_empty() || only.contains(&section.name) {
                    let mut options = inherited.clone();
                    plan.apply(&section, &mut options)?;
                    options.schedule.stonewall |= std::mem::take(&mut after_other_file);
                    plan.add(section, options)?;
                }
            }
            if source == 0 {
                defaults = inherited;
            }
        }
        if plan.jobs.is_empty() {
            return Err(Error::input("--section leaves no job to run"));
        }
        if !plan.ignored.is_empty() {
            plan.notes.push(format!("these options have no effect here: {}", plan.ignored.join(", ")));
        }
        Ok(plan)
    }

    /// What the user should be told before the run.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Whether any job writes or trims.
    pub fn writes(&self) -> bool {
        self.jobs.iter().any(|job| job.definition.writes())
    }

    /// The capacity in which every job has room of its own, for sizing a scratch array.
    pub fn bytes_needed(&self) -> u64 {
        placement::bytes_needed(&self.jobs)
    }

    /// Refuses jobs that a volume of `capacity` has no room for, before that volume is opened.
    pub fn check_room(&self, capacity: u64) -> Result<()> {
        placement::place(&self.jobs, capacity).map(drop)
    }

    fn note_overridden(&mut self, flags: &Section, file: &[Section]) {
        for flag in flags.settings.iter().filter(|flag| matches!(flag.option.support, Support::Honoured(_))) {
            let mut settings = file.iter().flat_map(|section| &section.settings);
            if let Some(other) = settings.find(|s| s.option.name == flag.option.name && s.value != flag.value)
            {
                let (origin, name) = (&other.origin, flag.option.name);
                self.notes.push(format!("{origin}: {name}={} overrides --{name}, as in fio", other.value));
            }
        }
    }

    fn apply(&mut self, section: &Section, options: &mut Options) -> Result<()> {
        for option in section.settings.iter().map(|setting| setting.option) {
            if !matches!(option.support, Support::Honoured(_)) && !self.ignored.contains(&option.name) {
                self.ignored.push(option.name);
            }
        }
        options.apply(section)
    }

    fn add(&mut self, section: Section, mut options: Options) -> Result<()> {
        let renamed = section.settings.iter().rfind(|setting| setting.option.name == "name");
        let name = renamed.map_or(section.name.as_str(), Setting::unquoted).to_owned();
        if options.schedule.time_based && options.schedule.runtime == 0 {
            self.notes.push(format!("job `{name}` is time_based but has no runtime, so it runs once"));
            options.schedule.time_based = false;
        }
        if options.control.steady.criterion.is_some() && options.control.steady.duration == 0 {
            self.notes.push(format!("job `{name}` has steadystate but no ss_dur, so it is not watched"));
        }
        let (stage, group) = self.jobs.last().map_or((0, 0), |Job { definition: last, .. }| {
            let wall = options.schedule.stonewall;
            (last.stage + usize::from(wall), last.group + usize::from(wall || options.reporting.new_group))
        });
        let script = options.requests.iolog.as_ref().map(Script::load).transpose()?;
        let Section { origin, settings, .. } = section;
        let definition = Rc::new(Definition { name, origin, options, settings, script, stage, group });
        let clones = 0..=definition.options.schedule.extra_clones;
        self.check(&definition).map_err(|cause| definition.error(cause))?;
        self.jobs.extend(clones.map(|clone| Job { definition: definition.clone(), clone }));
        Ok(())
    }

    fn check(&self, new: &Definition) -> std::result::Result<(), String> {
        let Options { schedule, data, extent, zones, control, requests, .. } = &new.options;
        zones.check(requests.least_room())?;
        control.steady.check()?;
        let earlier = || self.jobs.iter().map(|job| &*job.definition);
        let clones = schedule.extra_clones + 1;
        if self.jobs.len() as u64 + clones > MAX_JOBS {
            return Err(format!("this makes more than the limit of {MAX_JOBS} jobs"));
        }
        if clones * extent.files() + earlier().map(|job| job.options.extent.files()).sum::<u64>() > MAX_FILES
        {
            return Err(format!("this makes more than the limit of {MAX_FILES} files"));
        }
        if new.buffer_bytes() > MAX_REQUEST_BYTES {
            let (size, limit) = (format_bytes(new.buffer_bytes()), format_bytes(MAX_REQUEST_BYTES));
            return Err(format!("a block size (bs) of {size} is over the limit of {limit}"));
        }
        let in_flight = |job: &Definition| job.buffer_bytes() * job.options.requests.depth;
        let total = clones * in_flight(new)
            + earlier().filter(|job| job.stage == new.stage).map(in_flight).sum::<u64>();
        if total > MAX_BYTES_IN_FLIGHT {
            let (total, limit) = (format_bytes(total), format_bytes(MAX_BYTES_IN_FLIGHT));
            return Err(format!("numjobs x iodepth x bs puts {total} in flight, over the limit of {limit}"));
        }
        if let Some(awaited) = &schedule.wait_for
            && (*awaited == new.name || !earlier().any(|job| job.name == *awaited))
        {
            return Err(format!("wait_for={awaited} must name another job that comes before it"));
        }
        if earlier().any(|job| job.options.schedule.wait_for.as_ref() == Some(&new.name)) {
            return Err("an earlier job has this name in its wait_for, so the name must be unique".to_owned());
        }
        if data.verify_only && (!data.verifies() || schedule.time_based) {
            return Err("verify_only needs verify, and cannot be time_based".to_owned());
        }
        Ok(())
    }
}
