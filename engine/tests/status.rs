//! What the status says of each disk.

use std::collections::BTreeSet;
use std::time::Duration;

use spindown::config::ArrayConfig;
use spindown::policies::{ArrayInfo, Context, DiskSet, Event, Policy};
use spindown::{OpenOptions, Request, Simulator};

/// Orders a destage of every disk after each write.
struct Eager(DiskSet);

impl Policy for Eager {
    fn name(&self) -> &str {
        "eager"
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        if *event == Event::Logged {
            cx.destage(self.0);
        }
    }
}

#[test]
fn writes_go_home_only_to_the_disks_that_get_some() {
    let config: ArrayConfig = "[[group]]\nlayout = 'span'\ndisks = 4\ndisk_size = '1GiB'".parse().unwrap();
    let eager = |array: &ArrayInfo| Box::new(Eager(array.data_disks())) as Box<dyn Policy>;
    let mut array = Simulator::new(&config, OpenOptions::new().full(true).policy(eager)).unwrap();
    array.submit(0, Request::Write { offset: 0, buffer: [1; 4096].as_slice().into(), fua: true });
    let mut named = BTreeSet::new();
    for millisecond in 1..200 {
        array.wait(Some(Duration::from_millis(millisecond)), &mut Vec::new());
        let disks = array.status().disks.into_iter();
        let told = disks.filter(|disk| disk.kept_up.as_ref().is_some_and(|why| why.contains("going home")));
        named.extend(told.map(|disk| (disk.name, disk.is_parity)));
    }
    assert_eq!(Vec::from_iter(named), [("d0".to_owned(), false), ("d3".to_owned(), true)]);
}
