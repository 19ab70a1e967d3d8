//! Each stored array on real files: whole, and without each member that it can spare.

use spindown::{Health, Volume};

use crate::stored::Stored;
use crate::{Case, assert_converted, assert_sound};

fn serve_on(stored: &Stored, without: Option<usize>) {
    let _case = Case(format!("{} without {:?}", stored.name, without.map(|at| &stored.members[at].name)));
    let (folder, mut contents) = (tempfile::tempdir().unwrap(), stored.contents.clone());
    let config = stored.to_files(folder.path(), without);
    let health = if without.is_some() || stored.lost_members() > 0 { Health::Degraded } else { Health::Ok };
    assert_eq!(Volume::inspect(&config).unwrap().format, stored.format);

    let mut volume = Volume::open(&config).unwrap();
    assert_eq!((volume.status().was_clean, volume.status().health), (stored.was_closed, health));
    contents.verify(&mut volume);
    contents.write(&mut volume, 49_000, 3000, 251).unwrap();
    assert_converted(&volume, stored, true);
    let end = volume.capacity();
    contents.write(&mut volume, end - 5000, 5000, 252).unwrap();
    // Over data, and onto blank space.
    contents.stream(&mut volume, 384 << 10, 512 << 10, 253);
    contents.stream(&mut volume, 13 << 20, 768 << 10, 254);
    let repaired = assert_sound(&mut volume);
    assert!(repaired == 0 || stored.has_open_window, "{repaired} blocks were repaired");
    volume.close().unwrap();

    let mut volume = Volume::open(&config).unwrap();
    assert_eq!((volume.status().was_clean, volume.status().health), (true, health));
    assert_converted(&volume, stored, false);
    contents.verify(&mut volume);
    volume.close().unwrap();
}

fn all_serve_on(format: u32) {
    for stored in Stored::all(format) {
        serve_on(&stored, None);
        stored.dispensable(false).into_iter().for_each(|position| serve_on(&stored, Some(position)));
    }
}

#[test]
fn arrays_of_format_1_keep_their_bytes_and_take_more() {
    all_serve_on(1);
}

#[test]
fn arrays_of_format_2_keep_their_bytes_and_take_more() {
    all_serve_on(2);
}
