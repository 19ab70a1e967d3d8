//! Growing a closed array in some way that is drawn at random.

use fastrand::Rng;
use spindown::Shelf;
use spindown::config::{ArrayConfig, Devices, GroupConfig, Members, model};
use spindown::policies::{ArrayInfo, Layout, Role};

const MIB: u64 = 1 << 20;

/// A change that has been made to the devices and the description. Until the array has opened, it may be undone.
pub(super) struct Growth {
    pub name: &'static str,
    before: ArrayConfig,
    /// The positions of the new devices.
    added: Vec<usize>,
    /// The devices before one was taken away, and its position.
    removed: Option<(Shelf, usize)>,
}

fn recount(devices: &mut Devices, count: usize) {
    devices.members = Members::Count(count);
    (devices.disk_bytes, devices.disk_sizes) = (Some(16 * MIB), Vec::new());
}

impl Growth {
    pub fn draw(config: &mut ArrayConfig, info: &ArrayInfo, shelf: &mut Shelf, random: &mut Rng) -> Self {
        let mut growth =
            Self { name: "larger disks", before: config.clone(), added: Vec::new(), removed: None };
        let number = random.usize(..config.groups.len());
        let (disks, flash) = (info.data_disks().len(), info.with_role(Role::Flash).len());
        let (group, members) = (&mut config.groups[number], info.groups[number].disks);
        let end = members.iter().last().map_or(0, |disk| disk.index() + 1);
        let parities = info.sets.iter().find(|set| set.group == number).map_or(0, |set| set.redundancy);
        let mut add = |position: usize, mebibytes: u64| {
            shelf.insert_device(position, mebibytes * MIB);
            growth.added.push(position);
        };
        let may_widen = matches!(group.layout, Layout::Jbod | Layout::Span) && members.len() < 7;
        let is_plain = group.plain;
        let size = [12, 16, 24, 70][random.usize(..4)];
        growth.name = match random.u8(..10) {
            _ if !group.gears.is_empty() && random.bool() => {
                group.gears.clear();
                "gears given up"
            }
            choice if is_plain && choice < 2 => {
                // Only the last data disk can grow without moving the others' addresses.
                (end - parities - 1..end).for_each(|device| shelf.enlarge_device(device, 4 * MIB));
                "larger plain disks"
            }
            choice if is_plain && may_widen && choice < 6 => {
                recount(&mut group.devices, members.len() + 1);
                add(end - parities, 12);
                "a plain disk"
            }
            choice if is_plain && parities == 1 && choice < 8 => {
                recount(&mut group.devices, members.len() + 1);
                group.parity = Some(2);
                add(end, 70);
                config.flash.iter_mut().for_each(|devices| recount(devices, flash + 1));
                add(disks + 1 + flash, 8);
                "a parity disk"
            }
            _ if is_plain && parities == 1 => {
                config.flash.iter_mut().for_each(|devices| recount(devices, flash + 1));
                add(disks + flash, 8);
                "flash added"
            }
            choice if is_plain || choice == 9 && group.layout == Layout::Span => {
                recount(&mut group.devices, members.len() - 1);
                group.parity = Some(parities - 1).filter(|&count| count > 0);
                group.layout = group.parity.map_or(Layout::Jbod, |_| Layout::Span);
                growth.removed = Some((shelf.clone(), end - 1));
                shelf.remove_device(end - 1);
                "a parity dropped"
            }
            0..5 if may_widen => {
                recount(&mut group.devices, members.len() + 1);
                add(end - parities, size);
                "a data disk"
            }
            5..8 if may_widen && parities < 3 => {
                group.layout = Layout::Span;
                recount(&mut group.devices, members.len() + 1);
                group.parity = Some(parities + 1);
                add(end, 70);
                "a parity disk"
            }
            0 | 1 if disks < 9 => {
                let devices = Devices::new(Members::Count(3), Some(16 * MIB), group.devices.model.clone());
                config
                    .groups
                    .push(GroupConfig::new([Layout::Raid5, Layout::Span][random.usize(..2)], devices));
                (0..3).for_each(|nth| add(disks + nth, [16, size, size][nth]));
                "a group"
            }
            2 | 3 if flash < 2 => {
                let model = model("sata-ssd").expect("it is built in");
                config.flash = Some(Devices::new(Members::Count(flash + 1), Some(8 * MIB), model));
                add(disks + flash, 8);
                "flash added"
            }
            2..5 if flash > 0 => {
                config.flash.iter_mut().for_each(|devices| recount(devices, flash - 1));
                config.flash.take_if(|_| flash == 1);
                growth.removed = Some((shelf.clone(), disks + random.usize(..flash)));
                growth.removed.iter().for_each(|removed| shelf.remove_device(removed.1));
                "flash removed"
            }
            _ => {
                for device in 0..disks + flash {
                    shelf.enlarge_device(device, [0, 4, 4, 60][random.usize(..4)] * MIB);
                }
                "larger disks"
            }
        };
        growth
    }

    pub fn undo(self, config: &mut ArrayConfig, shelf: &mut Shelf) {
        *config = self.before;
        self.added.into_iter().rev().for_each(|position| shelf.remove_device(position));
        if let Some((before, position)) = self.removed {
            shelf.insert_device(position, 8 * MIB);
            shelf.copy_device(position, &before, position);
        }
    }
}
