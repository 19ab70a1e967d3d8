//! fio's options as command-line flags. Their order matters, since each `--name` starts a section.

use std::ffi::OsString;

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::names::{self, Known, Support};
use super::{Origin, Section, Setting};
use crate::common::error::Result;
use crate::common::output;

/// The job flags, as names and values in the order given.
#[derive(Debug, Clone, Default)]
pub struct Flags(Vec<(&'static str, String)>);

impl Flags {
    /// The flags before the first `--name` as a global section, and then the named sections.
    pub fn sections(&self) -> Result<(Section, Vec<Section>)> {
        let mut leading = Section::new("global", Origin::CommandLine);
        let mut named = Vec::new();
        for (name, value) in &self.0 {
            if *name == "name" {
                named.push(Section::new(value, Origin::CommandLine));
            }
            let section = named.last_mut().unwrap_or(&mut leading);
            section.settings.push(Setting::new(name, value, Origin::CommandLine)?);
        }
        Ok((leading, named))
    }
}

/// Turns what only fio's command line takes into what ours does.
///
/// fio takes one dash for two. Its `--overwrite=1` only lays files out, and must not pass for our permission.
pub fn respell(mut words: Vec<OsString>) -> Vec<OsString> {
    let files = words.split_off(words.iter().position(|word| word == "--").unwrap_or(words.len()));
    let with_two_dashes = |word: OsString| match word.as_encoded_bytes() {
        [b'-', b'a'..=b'z', _, ..] => OsString::from_iter(["-".into(), word]),
        _ => word,
    };
    let is_fios_overwrite = |word: &OsString| word == "--overwrite=0" || word == "--overwrite=1";
    let (dropped, kept): (Vec<_>, Vec<_>) =
        words.into_iter().map(with_two_dashes).partition(is_fios_overwrite);
    if let Some(word) = dropped.last() {
        output::note(format_args!("{} is fio's option, and has no effect here", word.display()));
    }
    [kept, files].concat()
}

/// As a flag, `--overwrite` is the permission to destroy data, so fio's option of that name is left out.
fn options() -> impl Iterator<Item = &'static Known> {
    names::all().iter().filter(|option| option.name != "overwrite")
}

fn argument(option: &'static Known) -> Arg {
    let argument = Arg::new(option.name)
        .long(option.name)
        .aliases(option.aliases.iter().copied())
        .value_name("VALUE")
        .action(ArgAction::Append)
        .allow_negative_numbers(true);
    let argument = match option.support {
        Support::Honoured(help) => argument.help(help).help_heading("Job options, as in fio"),
        Support::Ignored | Support::Refused(_) => argument.hide(true),
    };
    if option.stands_alone() {
        // Without the `=`, the word after the flag is a job file and not its value.
        return argument.num_args(0..=1).require_equals(true).default_missing_value("");
    }
    argument
}

impl clap::Args for Flags {
    fn augment_args(command: Command) -> Command {
        command.args(options().map(argument))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> std::result::Result<Self, clap::Error> {
        let mut flags = Vec::new();
        for option in options() {
            let places = matches.indices_of(option.name).into_iter().flatten();
            let values = matches.get_many::<String>(option.name).into_iter().flatten();
            flags.extend(places.zip(values).map(|(place, value)| (place, (option.name, value.clone()))));
        }
        flags.sort_by_key(|(place, _)| *place);
        Ok(Self(flags.into_iter().map(|(_, flag)| flag).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> std::result::Result<(), clap::Error> {
        self.0.extend(Self::from_arg_matches(matches)?.0);
        Ok(())
    }
}
