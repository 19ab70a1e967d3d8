//! fio's options as command-line flags. Their order matters, since each `--name` starts a section.

use std::collections::HashSet;
use std::ffi::OsString;

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::names::{self, Known, Support};
use super::{Origin, Section, Setting};
use crate::error::Result;
use crate::output;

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

/// Turns what only fio's command line takes into what ours does. `known` are our flags.
///
/// fio takes one dash for two. Its `--overwrite=1` only lays files out, and must not pass for our permission.
pub fn respell<'a>(words: Vec<OsString>, known: impl Iterator<Item = &'a Arg>) -> Vec<OsString> {
    let spellings =
        |flag: &'a Arg| flag.get_long().into_iter().chain(flag.get_all_aliases().unwrap_or_default());
    let known: HashSet<_> = known.flat_map(spellings).collect();
    let mut words = words.into_iter();
    let mut respelt = Vec::new();
    for word in words.by_ref() {
        let text = word.to_string_lossy();
        let name = text.strip_prefix('-').and_then(|rest| rest.split('=').next()).unwrap_or_default();
        if name.trim_start_matches('-') == "overwrite" && (text.ends_with("=0") || text.ends_with("=1")) {
            output::note(format_args!("{text} is fio's option, and has no effect here"));
        } else if known.contains(name) && name != "overwrite" {
            respelt.push([OsString::from("-"), word].into_iter().collect());
        } else {
            respelt.push(word);
            if respelt.last().is_some_and(|word| word == "--") {
                break;
            }
        }
    }
    respelt.extend(words);
    respelt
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
