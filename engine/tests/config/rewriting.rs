//! Editing an array file in place.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use spindown::config::{AddAs, ArrayConfig, ConfigError, Draft, Members};

use crate::SAVERS;

const ARRAY: &str = "# Déjà vu: \"d1\"\n[[Group]]\nlayout='raid1'\ndisks = [ 'd0',\n\t'd1' ]  # d1 is old\n\n\
                     [flash]\ndisks = [\"s0\"]\n[nvram]\npath = 'n'\nsize = '1M'\n";

fn replace(file: impl AsRef<Path>, old: impl AsRef<Path>, new: impl AsRef<Path>) -> Result<(), ConfigError> {
    Draft::of(file)?.replacing(old, new)?.save()
}

/// `text` after `edit`, as if it lay in /srv.
fn edited(text: &str, edit: impl FnOnce(Draft) -> Result<Draft, ConfigError>) -> String {
    let draft = edit(Draft::new("/srv/a.toml", text.into())).unwrap();
    draft.config(&[]).unwrap();
    String::from_utf8(draft.bytes().into()).unwrap()
}

#[test]
fn only_the_path_changes_and_the_file_becomes_utf_8() {
    let dir = tempfile::tempdir().unwrap();
    let at = |name: &str| dir.path().join(name);
    for save in SAVERS {
        fs::write(at("a.toml"), save(ARRAY)).unwrap();
        replace(at("a.toml"), at("d1"), at("sub/new")).unwrap();
        replace(at("a.toml"), at("s0"), "/elsewhere/s").unwrap();
        replace(at("a.toml"), at("n"), at("m")).unwrap();
        replace(at("a.toml"), at("d0"), at("d0")).unwrap();
        let expected =
            ARRAY.replace("'d1'", "\"sub/new\"").replace("s0", "/elsewhere/s").replace("'n'", "\"m\"");
        let ending = if save(ARRAY).contains(&b'\r') && save(ARRAY).contains(&b'\n') { "\r\n" } else { "\n" };
        // A file in an old code page is kept, since its comments lose their accents.
        let expected = match fs::read(at("a.toml.before-utf8")) {
            Ok(kept) if kept == save(ARRAY) => expected.replace(['é', 'à'], "\u{fffd}"),
            _ => expected,
        };
        assert_eq!(fs::read_to_string(at("a.toml")).unwrap(), expected.replace('\n', ending));

        let odd = at("\"]\\ 盘\n");
        replace(at("a.toml"), at("d0"), &odd).unwrap();
        let config = ArrayConfig::load(at("a.toml")).unwrap();
        assert_eq!(config.groups[0].devices.members, Members::Paths(vec![odd, at("sub/new")]));
    }
}

#[test]
fn links_and_permissions_survive_and_no_draft_is_left() {
    let dir = tempfile::tempdir().unwrap();
    let [file, link, disk, by_id] =
        ["a.toml", "link.toml", "disk", "by-id"].map(|name| dir.path().join(name));
    fs::write(&file, ARRAY).unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
    fs::write(&disk, "").unwrap();
    symlink(&file, &link).unwrap();
    symlink(&disk, &by_id).unwrap();
    replace(&link, dir.path().join("d0"), &by_id).unwrap();
    assert_eq!(fs::read_to_string(&file).unwrap(), ARRAY.replace("'d0'", "\"by-id\""));
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o640);
    assert!(link.is_symlink());
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 4);
}

#[test]
fn a_stranger_or_a_duplicate_is_refused_and_nothing_changes() {
    let dir = tempfile::tempdir().unwrap();
    let at = |name: &str| dir.path().join(name);
    fs::write(at("a.toml"), ARRAY).unwrap();
    let refusal = |old, new| replace(at("a.toml"), at(old), at(new)).unwrap_err();
    assert!(refusal("d9", "new").cause().contains("not among its members"));
    assert!(refusal("d0", "s0").cause().contains("a member already"));
    assert_eq!(fs::read_to_string(at("a.toml")).unwrap(), ARRAY);
}

#[test]
fn the_identity_is_recorded_however_the_array_table_is_written() {
    let group = "[[group]]\nlayout = 'raid1'\ndisks = ['d0', 'd1']";
    let ids = ["0123456789abcdef0123456789abcdef", "FEDCBA98-7654-3210-FEDC-BA9876543210"]
        .map(|id| id.parse().unwrap());
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("a.toml");
    for array in [
        "",
        "[array]\n",
        "[ Array ] # mine\ncache = 0\n",
        "array = {}\n",
        "array = { cache = 0 }\n",
        "array.cache = 0\n",
    ] {
        for (ending, tail) in [("\n", ""), ("\r\n", "\r\n\x1a"), ("\r", " # last")] {
            let text = format!("{array}{group}").replace('\n', ending) + tail;
            std::fs::write(&file, &text).unwrap();
            let cache_bytes = ArrayConfig::load(&file).unwrap().cache_bytes;
            for id in ids {
                Draft::of(&file).unwrap().identified(id).unwrap().save().unwrap();
                let config = ArrayConfig::load(&file).unwrap_or_else(|error| panic!("{text:?}: {error}"));
                assert_eq!((config.id, config.cache_bytes), (Some(id), cache_bytes), "{text:?}");
            }
        }
    }
}

#[test]
fn a_spare_that_becomes_a_member_leaves_the_list_of_spares() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name| directory.path().join(name);
    for (before, after) in [
        ("'x'", "[]"),
        ("['x']", "[]"),
        ("['w', 'x']", "['w']"),
        ("['x', 'y']", "['y']"),
        ("[\n'x' # one, two\n,\n'y',\n]", "[\n# one, two\n\n'y',\n]"),
        ("[\n  'w', # mine\n  'x',\n  'y' # last\n]", "[\n  'w', # mine\n  'y' # last\n]"),
        ("[\n  'w', # mine\n  'x'\n]", "[\n  'w' # mine\n]"),
    ] {
        let text = |member, spares| {
            format!("[spare]\ndisks = {spares}\n[[group]]\nlayout = 'raid1'\ndisks = ['d0', {member}]\n")
        };
        std::fs::write(path("a.toml"), text("'d1'", before)).unwrap();
        replace(path("a.toml"), path("d1"), path("x")).unwrap();
        assert_eq!(std::fs::read_to_string(path("a.toml")).unwrap(), text("\"x\"", after));
        ArrayConfig::load(path("a.toml")).unwrap();
    }
}

#[test]
fn a_new_disk_takes_no_comment_from_its_neighbours() {
    let span = |disks: &str, more: &str| format!("[[group]]\nlayout = 'span'\ndisks = {disks} # all\n{more}");
    for (before, role, after) in [
        ("['a', 'p']", AddAs::Data, "['a', \"n\", 'p']"),
        ("[ 'a', 'p' ]", AddAs::Parity, "[ 'a', 'p', \"n\" ]"),
        (
            "[\n  'a', # one\n  # above\n  'p', # two\n]",
            AddAs::Data,
            "[\n  'a', # one\n  \"n\",\n  # above\n  'p', # two\n]",
        ),
        ("[\n  'a',\n  'p' # two\n]", AddAs::Parity, "[\n  'a',\n  'p', # two\n  \"n\"\n]"),
    ] {
        let more = if role == AddAs::Parity { "parity = 2\n" } else { "" };
        assert_eq!(edited(&span(before, ""), |draft| draft.with("/srv/n", role, None)), span(after, more));
    }
}

#[test]
fn a_new_table_goes_below_what_is_commented_out() {
    let text = "[[group]]\nlayout = 'jbod'\ndisks = 'a'\n[io]\n[[Group]]\nlayout = 'jbod'\ndisks = 'b' # b\n# poll = false\n";
    let flash = edited(text, |draft| draft.with("/srv/s", AddAs::Flash, None));
    assert_eq!(flash, format!("{text}\n[flash]\ndisks = [\"s\"]\n"));
    let disk = edited(text, |draft| draft.with("/srv/c", AddAs::Data, Some(1)));
    assert_eq!(disk, text.replace("'b'", "['b', \"c\"]"));
}

#[test]
fn what_cannot_be_removed_is_told_why() {
    let text =
        "[[group]]\nlayout = 'span'\ndisks = ['a', 'p', 'q']\nparity = 2\n[nvram]\npath = 'n'\nsize = '1M'";
    for (path, why) in
        [("a", "cannot shrink"), ("p", "is a parity disk"), ("n", "is the NVRAM"), ("x", "neither a member")]
    {
        let error = Draft::new("/srv/a.toml", text.into()).without(path).unwrap_err();
        assert!(error.cause().contains(why), "{error}");
    }
}
