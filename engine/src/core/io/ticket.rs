//! Waiting for an operation. It starts when it is submitted, not when its ticket is awaited.

use std::cell::RefCell;
use std::future::Future;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use smallvec::SmallVec;
use spindown_policies::WakeCause;

use super::deadline::Flight;
use crate::Buffer;
use crate::core::base::{Block, Executor, Op, TaskId};
use crate::format::BLOCK;

/// Why an operation is done.
#[derive(Clone, Copy, Debug)]
pub struct Why {
    pub cause: WakeCause,
    /// Something waits for it, so it goes before background work.
    pub urgent: bool,
}

impl Why {
    pub fn urgent(cause: WakeCause) -> Self {
        Self { cause, urgent: true }
    }
}

impl From<WakeCause> for Why {
    fn from(cause: WakeCause) -> Self {
        Self { cause, urgent: matches!(cause, WakeCause::Read | WakeCause::Write) }
    }
}

/// What the queues note about an operation while it is under way.
#[derive(Clone, Copy)]
pub(super) struct Notes {
    pub why: Why,
    pub retried: bool,
    /// For a flush: the writes that it covers.
    pub covers: u64,
    /// Set while a driver has it.
    pub flight: Option<Flight>,
}

struct Booking {
    notes: Notes,
    waiter: Option<TaskId>,
    abandoned: bool,
    outcome: Option<Option<Op>>,
}

pub(super) struct Tickets {
    exec: Rc<Executor>,
    bookings: RefCell<Vec<Booking>>,
    vacant: RefCell<Vec<u32>>,
}

impl Tickets {
    pub fn new(exec: &Rc<Executor>) -> Self {
        Self { exec: exec.clone(), bookings: RefCell::default(), vacant: RefCell::default() }
    }

    /// A ticket, and the number for its operation.
    pub fn book(&self, why: Why) -> (Ticket<'_>, u32) {
        let notes = Notes { why, retried: false, covers: 0, flight: None };
        let booking = Booking { notes, waiter: None, abandoned: false, outcome: None };
        let mut bookings = self.bookings.borrow_mut();
        let number = match self.vacant.borrow_mut().pop() {
            Some(number) => {
                bookings[number as usize] = booking;
                number
            }
            None => {
                bookings.push(booking);
                bookings.len() as u32 - 1
            }
        };
        (Ticket { tickets: self, number: Some(number) }, number)
    }

    pub fn notes<T>(&self, number: u32, with: impl FnOnce(&mut Notes) -> T) -> T {
        with(&mut self.bookings.borrow_mut()[number as usize].notes)
    }

    /// The operations that drivers have, by their numbers.
    pub fn flights(&self) -> Vec<(u32, Flight)> {
        let bookings = self.bookings.borrow();
        (0..)
            .zip(bookings.iter())
            .filter_map(|(number, booking)| Some((number, booking.notes.flight?)))
            .collect()
    }

    pub fn resolve(&self, number: u32, outcome: Option<Op>) {
        let booking = &mut self.bookings.borrow_mut()[number as usize];
        assert!(booking.outcome.is_none(), "an operation ends once");
        if booking.abandoned {
            self.vacant.borrow_mut().push(number);
            return;
        }
        booking.outcome = Some(outcome);
        if let Some(task) = booking.waiter {
            self.exec.wake(task);
        }
    }
}

/// An operation that has started. It gives the finished operation, or `None` if that failed.
pub struct Ticket<'a> {
    tickets: &'a Tickets,
    number: Option<u32>,
}

impl Future for Ticket<'_> {
    type Output = Option<Op>;

    fn poll(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Op>> {
        let (tickets, number) = (self.tickets, self.number.expect("a ticket is awaited once"));
        let booking = &mut tickets.bookings.borrow_mut()[number as usize];
        let Some(outcome) = booking.outcome.take() else {
            booking.waiter = Some(tickets.exec.current());
            return Poll::Pending;
        };
        tickets.vacant.borrow_mut().push(number);
        self.number = None;
        Poll::Ready(outcome)
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let Some(number) = self.number else { return };
        let booking = &mut self.tickets.bookings.borrow_mut()[number as usize];
        booking.abandoned = true;
        if booking.outcome.take().is_some() {
            self.tickets.vacant.borrow_mut().push(number);
        }
    }
}

impl Ticket<'_> {
    /// The bytes that a read brought.
    pub async fn bytes(self) -> Option<Buffer> {
        self.await?.action.into_bytes()
    }

    /// What [`Io::read_blocks`](super::Io::read_blocks) brought.
    pub async fn blocks(self) -> Option<Raw> {
        let op = self.await?;
        Some(Raw { buffer: Arc::new(op.action.into_bytes()?), digests: op.digests? })
    }
}

/// Blocks, as read from a device, with their digests.
pub struct Raw {
    buffer: Arc<Buffer>,
    digests: SmallVec<[u32; 4]>,
}

impl Raw {
    pub fn get(&self, index: usize) -> (Block, u32) {
        (Block::within(&self.buffer, index * BLOCK), self.digests[index])
    }
}

/// Waits for all of `tickets`, and says whether they all succeeded.
pub async fn all<'a>(tickets: impl IntoIterator<Item = Ticket<'a>>) -> bool {
    let mut started = SmallVec::<[_; 4]>::new();
    for ticket in tickets {
        started.push(ticket);
    }
    let mut succeeded = true;
    for ticket in started {
        succeeded &= ticket.await.is_some();
    }
    succeeded
}
