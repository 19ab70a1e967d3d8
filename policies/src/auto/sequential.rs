//! Clients that go through the volume in order, such as a film's player.
//!
//! A client is known only by the run of blocks that its requests have covered. It is *steady* once it has outlasted a
//! wake. Where a file goes on in another extent it seems to be a new client, and nothing tells where that will be.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::memory::Words;

/// The ends of lone requests are kept in a table of 2 to the power of this.
const END_BITS: u32 = 10;
const MOST_CLIENTS: usize = 16;
const MOST_LENGTHS: usize = 16;
const MOST_WARMED: usize = 4096;
/// A client with several requests in flight sends them this far out of order.
const SLACK_BYTES: u64 = 2 << 20;
/// A client is steady only once it has come this far, and in this many steps. Random reads of one file make a few by chance.
const LEAST_BYTES: u64 = 512 << 10;
const LEAST_STEPS: u64 = 8;
/// Nobody listens to a reader that is slower than the thinnest audio, so no disk is woken for it.
const LEAST_BYTES_PER_S: f64 = 64_000.0 / 8.0;
/// A player that fills its buffer in bursts may be silent for this long, or for twice its longest pause.
const PATIENCE: Duration = Duration::from_secs(120);
/// No client is waited for longer.
const MOST_PATIENCE: Duration = Duration::from_secs(600);

pub(super) struct Client {
    start: u64,
    /// Where its next request is expected.
    pub next: u64,
    bytes: u64,
    /// The requests that have moved it on.
    steps: u64,
    began: Duration,
    last: Duration,
    longest_pause: Duration,
    /// Flash has, or is getting, all from `next` up to here.
    pub ahead: u64,
    /// It is being read ahead of, piece by piece.
    pub is_filling: bool,
}

impl Client {
    fn len(&self) -> u64 {
        self.next - self.start
    }

    fn is_dense(&self) -> bool {
        self.len() >= LEAST_BYTES && self.steps >= LEAST_STEPS && 2 * self.bytes >= self.len()
    }

    fn ends(&self) -> Duration {
        self.last + (2 * self.longest_pause).clamp(PATIENCE, MOST_PATIENCE)
    }

    pub fn is_trickle(&self) -> bool {
        self.bytes_per_s() < LEAST_BYTES_PER_S
    }

    pub fn bytes_per_s(&self) -> f64 {
        self.len() as f64 / (self.last - self.began).as_secs_f64().max(1.0)
    }
}

pub(super) struct Sequential {
    /// How long a client must last to be steady.
    steady: Duration,
    ends: Box<[u64; 1 << END_BITS]>,
    clients: Vec<Client>,
    /// The runs of the last steady clients that have ended.
    lengths: VecDeque<u64>,
    /// What the user has had copied to flash. A client that reads there needs no disk.
    warmed: VecDeque<Range<u64>>,
    /// Until when some client counts as reading steadily.
    pub flowing_until: Duration,
}

fn slot(offset: u64) -> usize {
    (offset.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - END_BITS)) as usize
}

impl Sequential {
    pub fn new(steady: Duration) -> Self {
        Self {
            steady,
            ends: Box::new([u64::MAX; _]),
            clients: Vec::new(),
            lengths: VecDeque::new(),
            warmed: VecDeque::new(),
            flowing_until: Duration::ZERO,
        }
    }

    /// Notes a request, and gives the length of its run.
    pub fn follow(&mut self, now: Duration, bytes: &Range<u64>) -> u64 {
        let len = bytes.end - bytes.start;
        let goes_on =
            |client: &&mut Client| bytes.start.abs_diff(client.next) <= client.bytes.min(SLACK_BYTES);
        if let Some(client) = self.clients.iter_mut().find(goes_on) {
            client.bytes += len;
            if bytes.end > client.next {
                client.longest_pause = client.longest_pause.max(now - client.last);
                (client.next, client.last, client.steps) = (bytes.end, now, client.steps + 1);
            }
            return client.len();
        }
        if self.ends[slot(bytes.start)] == bytes.start {
            self.begin(now, bytes);
        }
        self.ends[slot(bytes.end)] = bytes.end;
        len
    }

    fn begin(&mut self, now: Duration, &Range { start, end }: &Range<u64>) {
        if self.clients.len() == MOST_CLIENTS {
            let least = (0..MOST_CLIENTS).min_by_key(|&index| self.clients[index].len()).unwrap_or(0);
            self.clients.swap_remove(least);
        }
        let (began, last, longest_pause) = (now, now, Duration::ZERO);
        self.clients.push(Client {
            start,
            next: end,
            bytes: end - start,
            steps: 1,
            began,
            last,
            longest_pause,
            ahead: end,
            is_filling: false,
        });
    }

    pub fn note_warming(&mut self, bytes: Range<u64>) {
        match self.warmed.back_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ => self.warmed.push_back(bytes),
        }
        self.warmed.drain(..self.warmed.len().saturating_sub(MOST_WARMED));
    }

    /// Forgets the clients that have ended, and works out [`Sequential::flowing_until`]. `in_flash` tells of an offset.
    pub fn review(&mut self, now: Duration, in_flash: impl Fn(u64) -> bool) {
        for client in self.clients.extract_if(.., |client| now > client.last + MOST_PATIENCE) {
            if client.is_dense() && client.last - client.began >= self.steady {
                self.lengths.push_back(client.len());
            }
        }
        self.lengths.drain(..self.lengths.len().saturating_sub(MOST_LENGTHS));
        for client in self.clients.iter_mut().filter(|client| client.is_dense() && !client.is_trickle()) {
            let warmed = self.warmed.iter().rfind(|bytes| bytes.contains(&(client.next - 1)));
            if warmed.is_some_and(|bytes| {
                in_flash(client.next - 1) || in_flash(bytes.start) || now < client.began + PATIENCE
            }) {
                client.ahead = u64::MAX;
                continue;
            } else if client.ahead == u64::MAX {
                client.ahead = client.next;
            }
            // A new client counts while a steady one has just stopped, since it may be the file's next extent.
            if client.last - client.began >= self.steady
                || client.began < self.flowing_until && now < self.flowing_until
            {
                self.flowing_until = self.flowing_until.max(client.ends());
            }
        }
    }

    /// Takes every client to have stopped.
    pub fn forget(&mut self) {
        self.clients.clear();
        self.flowing_until = Duration::ZERO;
    }

    /// The steady clients that go on, each with the offset that it will hardly pass, if enough have been seen to end.
    pub fn steady(&mut self, now: Duration) -> impl Iterator<Item = (&mut Client, u64)> {
        let (steady, lengths) = (self.steady, &self.lengths);
        let is_steady = move |client: &&mut Client| {
            client.is_dense() && client.last - client.began >= steady && now < client.ends()
        };
        self.clients.iter_mut().filter(is_steady).map(move |client| {
            let longer = || lengths.iter().filter(|&&len| len > client.len());
            let longest = longer().max().filter(|_| longer().count() > 2);
            let end = longest.map_or(u64::MAX, |len| client.start + len + len / 4);
            (client, end)
        })
    }

    pub fn write(&self, words: &mut Vec<u32>) {
        words.push(self.lengths.len() as u32);
        words.extend(self.lengths.iter().map(|len| (len >> 20) as u32));
    }

    pub fn read(&mut self, words: &mut Words<'_>) {
        self.lengths = words.list(|words| u64::from(words.take()) << 20).into();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For how many of 3,000 reads, `gap_s` apart in a file of 1,024 pieces, some client counts as reading steadily.
    fn protected_reads(gap_s: u64, mut piece: impl FnMut(u64) -> u64) -> usize {
        let mut readers = Sequential::new(Duration::from_secs(13));
        let mut is_protected = |nth: u64| {
            let (now, start) = (Duration::from_secs(gap_s * nth), piece(nth) % 1024 * (256 << 10));
            readers.follow(now, &(start..start + (256 << 10)));
            readers.review(now, |_| false);
            now < readers.flowing_until
        };
        (0..3000).filter(|&nth| is_protected(nth)).count()
    }

    #[test]
    fn a_steady_reader_is_protected_unless_it_only_trickles() {
        assert_eq!(protected_reads(8, |nth| nth), 3000 - LEAST_STEPS as usize);
        assert_eq!(protected_reads(60, |nth| nth), 0);
    }

    #[test]
    fn random_reads_of_one_file_are_not_taken_for_a_steady_reader() {
        let mut state = 1u64;
        let random = |_| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
            state >> 40
        };
        assert_eq!(protected_reads(8, random), 0);
    }
}
