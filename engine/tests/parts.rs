//! The core's parts depend on each other one way only, and keep their state to themselves.
//!
//! The compiler keeps a part out of another's private fields. This reads the source for what it cannot.

use std::fs;
use std::path::{Path, PathBuf};

/// A file of a part.
struct Source {
    path: PathBuf,
    part: usize,
    /// How many times `super::` must be said in it to leave the part.
    depth: usize,
    /// Without comments.
    code: String,
}

fn core() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src/core")
}

/// The parts, in the order in which the core declares them.
fn parts() -> Vec<String> {
    let text = fs::read_to_string(core().join("mod.rs")).unwrap();
    text.lines().filter_map(|line| Some(line.strip_prefix("mod ")?.strip_suffix(';')?.to_owned())).collect()
}

fn collect(folder: &Path, part: usize, depth: usize, sources: &mut Vec<Source>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            collect(&path, part, depth + 1, sources);
            continue;
        }
        let text = fs::read_to_string(&path).unwrap();
        let code =
            text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n");
        sources.push(Source { depth: depth + usize::from(!path.ends_with("mod.rs")), path, part, code });
    }
}

fn sources() -> Vec<Source> {
    let mut sources = Vec::new();
    for (part, name) in parts().iter().enumerate() {
        collect(&core().join(name), part, 1, &mut sources);
    }
    sources
}

fn first_word(text: &str) -> &str {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap()
}

/// What `source` names in the core's root that is not an earlier part or its own.
fn reaches_upward(source: &Source, parts: &[String]) -> Vec<String> {
    // Inside a module of tests it takes one more `super::` to get out.
    let (code, tests) = source.code.split_once("mod tests {").unwrap_or((&source.code, ""));
    let mut named = Vec::new();
    for (code, depth) in [(code, source.depth), (tests, source.depth + 1)] {
        for root in ["core::".to_owned(), "super::".repeat(depth)] {
            named.extend(code.split(&root).skip(1).map(first_word));
        }
    }
    let is_allowed = |name: &&str| parts[..=source.part].iter().any(|part| part == name);
    named.into_iter().filter(|name| !is_allowed(name)).map(str::to_owned).collect()
}

fn declared_types(code: &str) -> Vec<&str> {
    ["struct ", "enum "].iter().flat_map(|keyword| code.split(keyword).skip(1).map(first_word)).collect()
}

/// The types that have `impl` blocks in `code`.
fn implemented_types(code: &str) -> Vec<&str> {
    let heads =
        code.lines().filter_map(|line| line.trim_start().trim_start_matches("unsafe ").strip_prefix("impl"));
    let target = |head| {
        let target: &str = str::trim_end_matches(head, ['{', '}', ' ']).rsplit(' ').next().unwrap();
        first_word(target.split('<').next().unwrap().rsplit("::").next().unwrap())
    };
    heads.filter(|head| head.starts_with([' ', '<'])).map(target).collect()
}

#[test]
fn the_core_holds_nothing_but_its_parts() {
    let names = fs::read_dir(core()).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let (mut found, mut expected) = (Vec::from_iter(names), parts());
    expected.push("mod.rs".to_owned());
    found.sort();
    expected.sort();
    assert_eq!(found, expected);
}

#[test]
fn a_part_uses_only_those_before_it() {
    let parts = parts();
    for source in sources() {
        assert_eq!(reaches_upward(&source, &parts), [""; 0], "{}", source.path.display());
    }
}

#[test]
fn a_type_is_implemented_only_in_its_own_part() {
    let sources = sources();
    for source in &sources {
        let own = sources.iter().filter(|other| other.part == source.part);
        let declared: Vec<_> = own.flat_map(|other| declared_types(&other.code)).collect();
        for name in implemented_types(&source.code) {
            assert!(declared.contains(&name), "{} implements {name}", source.path.display());
        }
    }
}

#[test]
fn the_checks_see_each_way_of_breaking_the_order() {
    let parts = ["low", "middle", "high"].map(str::to_owned);
    let check = |code: &str| {
        reaches_upward(&Source { path: PathBuf::new(), part: 1, depth: 2, code: code.to_owned() }, &parts)
    };
    assert_eq!(check("use crate::core::low::A; use super::high::B; use super::super::middle::C;"), [""; 0]);
    assert_eq!(check("use crate::core::high::A;"), ["high"]);
    assert_eq!(check("fn f(a: super::super::high::A) {}"), ["high"]);
    assert_eq!(check("use crate::{Error, core::Core};"), ["Core"]);
    assert_eq!(check("use crate::core::{high, low};"), [""]);
    let code = "impl Log {\nimpl<T: Copy> Runs<T> {\nunsafe impl Send for super::Engine {}\n    impl Drop for Pin<'_> {";
    assert_eq!(implemented_types(code), ["Log", "Runs", "Engine", "Pin"]);
}
