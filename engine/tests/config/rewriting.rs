//! Changing a member's path in place.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use spindown::config::{ArrayConfig, Members, rewrite_member_path};

use crate::SAVERS;

const ARRAY: &str = "# Déjà vu: \"d1\"\n[[Group]]\nlayout='raid1'\ndisks = [ 'd0',\n\t'd1' ]  # d1 is old\n\n\
                     [flash]\ndisks = [\"s0\"]\n[nvram]\npath = 'n'\nsize = '1M'\n";

#[test]
fn only_the_path_changes_in_any_encoding() {
    let dir = tempfile::tempdir().unwrap();
    let at = |name: &str| dir.path().join(name);
    for save in SAVERS {
        fs::write(at("a.toml"), save(ARRAY)).unwrap();
        rewrite_member_path(at("a.toml"), at("d1"), at("sub/new")).unwrap();
        rewrite_member_path(at("a.toml"), at("s0"), "/elsewhere/s").unwrap();
        rewrite_member_path(at("a.toml"), at("n"), at("m")).unwrap();
        rewrite_member_path(at("a.toml"), at("d0"), at("d0")).unwrap();
        let expected =
            ARRAY.replace("'d1'", "\"sub/new\"").replace("s0", "/elsewhere/s").replace("'n'", "\"m\"");
        assert_eq!(fs::read(at("a.toml")).unwrap(), save(&expected));

        let odd = at("\"]\\ 盘\n");
        rewrite_member_path(at("a.toml"), at("d0"), &odd).unwrap();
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
    rewrite_member_path(&link, dir.path().join("d0"), &by_id).unwrap();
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
    let refusal = |old, new| rewrite_member_path(at("a.toml"), at(old), at(new)).unwrap_err();
    assert!(refusal("d9", "new").cause().contains("not among its members"));
    assert_eq!(refusal("d0", "s0").line(), Some(8));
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
            let cache_bytes = spindown::config::ArrayConfig::load(&file).unwrap().cache_bytes;
            for id in ids {
                spindown::config::record_identity(&file, id).unwrap();
                let config = spindown::config::ArrayConfig::load(&file)
                    .unwrap_or_else(|error| panic!("{text:?}: {error}"));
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
        ("['w', 'x']", "['w', ]"),
        ("['x', 'y']", "['y']"),
        ("[\n'x' # one, two\n,\n'y',\n]", "[\n # one, two\n\n'y',\n]"),
    ] {
        let text = |member, spares| {
            format!("[spare]\ndisks = {spares}\n[[group]]\nlayout = 'raid1'\ndisks = ['d0', {member}]")
        };
        std::fs::write(path("a.toml"), text("'d1'", before)).unwrap();
        spindown::config::rewrite_member_path(path("a.toml"), path("d1"), path("x")).unwrap();
        assert_eq!(std::fs::read_to_string(path("a.toml")).unwrap(), text("\"x\"", after));
        spindown::config::ArrayConfig::load(path("a.toml")).unwrap();
    }
}
