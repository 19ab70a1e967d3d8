//! The long jobs that keep an array whole: repair, scrub, rebuild, copy, and making stripes whole after a crash.
//!
//! It owns the queue of damaged blocks, the count of them, and the list of jobs. It promises that a
//! job which is cut short at any point leaves the array no worse than it found it, and that rebuild and
//! scrub give way to requests.

mod accept;
mod clear;
mod convert;
mod copy;
mod damage;
mod fold;
mod interrupted;
mod jobs;
mod outside;
mod rebuild;
mod repair;
mod replace;
mod salvage;
mod scrub;
mod succession;
mod torn;
mod windows;

use std::rc::Rc;

use super::base::Base;
use super::cache::Caches;
use super::destage::Destage;
use super::home::Homes;
use super::io::Io;
use super::log::Log;
use super::members::Members;
use super::orders::Orders;
use super::power::Gates;
use super::read::Reads;
use super::store::Store;
use super::update::Updates;
use super::write::Writes;
use crate::layout::Layout;

pub struct Upkeep {
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    io: Rc<Io>,
    power: Rc<Gates>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    caches: Rc<Caches>,
    store: Rc<Store>,
    reads: Rc<Reads>,
    orders: Rc<Orders>,
    updates: Rc<Updates>,
    destage: Rc<Destage>,
    writes: Rc<Writes>,
    repairs: repair::Repairs,
    damage: damage::Damage,
    salvage: salvage::Salvage,
    conversion: convert::Conversion,
    overwritten: outside::Overwritten,
    jobs: Rc<jobs::Jobs>,
}

impl Upkeep {
    #[expect(clippy::too_many_arguments, reason = "one for each part that it uses")]
    pub fn new(
        base: &Rc<Base>,
        members: &Rc<Members>,
        io: &Rc<Io>,
        power: &Rc<Gates>,
        log: &Rc<Log>,
        homes: &Rc<Homes>,
        caches: &Rc<Caches>,
        store: &Rc<Store>,
        reads: &Rc<Reads>,
        orders: &Rc<Orders>,
        updates: &Rc<Updates>,
        destage: &Rc<Destage>,
        writes: &Rc<Writes>,
    ) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            members: members.clone(),
            io: io.clone(),
            power: power.clone(),
            log: log.clone(),
            homes: homes.clone(),
            caches: caches.clone(),
            store: store.clone(),
            reads: reads.clone(),
            orders: orders.clone(),
            updates: updates.clone(),
            destage: destage.clone(),
            writes: writes.clone(),
            repairs: repair::Repairs::new(base),
            damage: damage::Damage::new(base),
            salvage: salvage::Salvage::default(),
            conversion: convert::Conversion::new(base),
            overwritten: outside::Overwritten::default(),
            jobs: jobs::Jobs::new(base, members, power),
        })
    }
}
