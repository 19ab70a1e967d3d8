//! Moving in and out, and disks that come and go.

use spindown::{ErrorKind, JobControl, Request};

use super::*;

#[test]
fn moving_in_writes_nothing_to_a_data_disk_and_serves_at_once() {
    let home = Home::new();
    let modified = || ["a", "b", "c"].map(|name| home.path(name).metadata().unwrap().modified().unwrap());
    let before = modified();
    Volume::create_with(&home.config(), CreateOptions::new()).unwrap();
    let status = Volume::inspect(&home.config()).unwrap();
    assert_eq!((status.protected_bytes, status.health), (0, Health::Rebuilding));
    let volume = home.open();
    assert!(home.serves_all(&volume));
    volume.wait_for_rebuild().unwrap();
    assert_eq!(volume.status().protected_bytes, 61 * MIB as u64);
    assert_eq!(volume.scrub().unwrap().mismatched_stripes, 0);
    volume.close().unwrap();
    assert_eq!(modified(), before);
    assert!(home.holds_all() && ["a", "b", "c"].iter().all(|gone| home.survives_without(&[gone])));
}

#[test]
fn each_disk_is_whole_after_a_clean_stop_with_its_zeros_really_written() {
    let mut home = Home::new();
    Volume::create_with(&home.config(), CreateOptions::new()).unwrap();
    let volume = home.open();
    volume.status().jobs.iter().for_each(|job| drop(volume.control_job(job.id, JobControl::Pause)));
    home.write(&volume, 0, 19 * MIB + 700, &[7; 9000]);
    home.write(&volume, 1, 10 * MIB, &vec![0; 2 * MIB]);
    home.write(&volume, 2, 4 * MIB, &vec![9; 4 * MIB]);
    let discard = Request::Discard { offset: 9 * MIB as u64 + 512, len: 3 * MIB as u64 };
    home.handle(&volume, 2).submit(discard).wait().result.unwrap();
    home.data[2].1[9 * MIB + 512..][..3 * MIB].fill(0);
    assert!(home.serves_all(&volume));
    volume.close().unwrap();
    assert!(home.holds_all());
    assert!(Volume::inspect(&home.config()).unwrap().disks[0].plain.as_ref().unwrap().stands_alone);
    let volume = home.open();
    volume.wait_for_rebuild().unwrap();
    volume.close().unwrap();
    assert!(home.holds_all() && home.survives_without(&["c"]));
}

#[test]
fn a_request_stays_within_its_disk() {
    let home = Home::new();
    let volume = home.adopt();
    let disk = volume.disk("disk1").unwrap();
    assert_eq!(disk.write_at(&[1; 1024], disk.capacity() - 512).unwrap_err().kind(), ErrorKind::OutOfRange);
    assert!(volume.disk("disk4").is_none() && home.serves_all(&volume));
}

#[test]
fn what_cannot_protect_the_disks_is_refused_with_what_would() {
    let mut home = Home::new();
    let refusal =
        |config: &ArrayConfig| Volume::create_with(config, CreateOptions::new()).unwrap_err().to_string();
    home.blank("p", 23 * MIB);
    assert!(refusal(&home.config()).contains(&format!("largest data disk, which has {}", 24 * MIB)));
    home.blank("p", 24 * MIB);
    home.scribble("p", 0, b"precious");
    assert!(refusal(&home.config()).contains("p holds data"));
    assert!(home.holds_all());

    home.data.truncate(1);
    ["a", "p"].iter().for_each(|name| home.blank(name, 1 << 40));
    let mut config = home.config();
    let said = refusal(&config);
    let enough = said
        .split(". ")
        .find_map(|it| it.split(" would do").next().filter(|_| it.contains("would do")))
        .unwrap();
    config.flash.as_mut().unwrap().disk_bytes = Some(spindown::policies::units::parse_bytes(enough).unwrap());
    Volume::create_with(&config, CreateOptions::new()).unwrap();
}

#[test]
fn a_full_disk_is_added_and_the_others_stay_protected() {
    let mut home = Home::new();
    let volume = home.adopt();
    home.bring("d", 22 * MIB);
    volume.grow(&home.config(), CreateOptions::new()).unwrap();
    assert_eq!(member(&volume, "d").plain.unwrap().export, "disk4");
    assert_eq!(member(&volume, "p").health, Health::Ok);
    assert!(volume.status().protected_bytes >= 61 * MIB as u64 && home.serves_all(&volume));
    volume.wait_for_rebuild().unwrap();
    volume.close().unwrap();
    assert!(home.holds_all() && home.survives_without(&["a"]) && home.survives_without(&["d"]));
}

#[test]
fn a_disk_leaves_with_its_files_and_the_others_keep_their_names() {
    let mut home = Home::new();
    let volume = home.adopt();
    let last = volume.disk("disk3").unwrap();
    home.write(&volume, 0, 3 * MIB, &[5; 5000]);
    volume.release("a").unwrap();
    assert_eq!(home.handle(&volume, 0).write_at(&[1], 0).unwrap_err().kind(), ErrorKind::NotServed);
    assert!(home.holds(0));
    home.data.remove(0);
    volume.grow(&home.config(), CreateOptions::new()).unwrap();
    last.write_at(&[8; 512], 0).unwrap();
    home.data[1].1[..512].fill(8);
    assert!(volume.disk("disk1").is_none() && home.serves_all(&volume));
    assert_eq!((volume.scrub().unwrap().mismatched_stripes, volume.status().health), (0, Health::Ok));
    volume.close().unwrap();
    assert!(home.holds_all() && home.survives_without(&["c"]));
}

#[test]
fn a_disk_that_has_not_been_released_cannot_be_left_out() {
    let mut home = Home::new();
    let volume = home.adopt();
    let last = home.data.pop().unwrap();
    assert_eq!(volume.grow(&home.config(), CreateOptions::new()).unwrap_err().kind(), ErrorKind::CannotGrow);
    home.data.push(last);
    assert!(home.serves_all(&volume));
}

#[test]
fn a_parity_is_added_and_dropped_online() {
    let mut home = Home::new();
    let volume = home.adopt();
    home.blank("q", 24 * MIB);
    home.parities.push("q");
    home.flash.push("s2");
    volume.grow(&home.config(), CreateOptions::new()).unwrap();
    volume.wait_for_rebuild().unwrap();
    volume.close().unwrap();
    assert!(home.survives_without(&["a", "c"]) && home.survives_without(&["s0", "s1"]));
    let volume = home.open();
    home.parities.pop();
    volume.grow(&home.config(), CreateOptions::new()).unwrap();
    home.write(&volume, 2, MIB, &[3; 8192]);
    volume.close().unwrap();
    assert!(home.holds_all() && home.survives_without(&["c"]));
}
