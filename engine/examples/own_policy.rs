//! A policy written outside the Spindown crates, and tried on a simulated array.
//!
//! It keeps writes on flash, lets the disks sleep, and sends the writes home in one go at most an hour
//! after the first. Run it with `cargo run --example own_policy`.

use std::time::Duration;

use spindown::config::ArrayConfig;
use spindown::policies::{ArrayInfo, Context, Event, LogPlace, Order, Policy, Setup, Step};
use spindown::{Buffer, OpenOptions, Request, Simulator};

const ARRAY: &str = r#"
    [array]
    policy = "always-on"

    [[group]]
    layout = "raid5"
    disks = 5
    disk_size = "4TB"

    [flash]
    disks = 2
    disk_size = "8GiB"
"#;

const MINUTE: Duration = Duration::from_secs(60);

struct Hourly {
    array: ArrayInfo,
    is_waiting: bool,
    rounds: u64,
}

impl Policy for Hourly {
    fn name(&self) -> &str {
        "hourly"
    }

    fn setup(&self) -> Setup {
        let mut setup = Setup::default();
        setup.log = LogPlace::Flash;
        setup
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        match event {
            Event::Started => {
                for disk in self.array.data_disks() {
                    let step = self.array.model(disk).deepest().map(|mode| Step::new(MINUTE, mode));
                    cx.order(Order::Rest(disk, step.into_iter().collect()));
                }
            }
            Event::Logged if !self.is_waiting => {
                self.is_waiting = true;
                cx.order(Order::Timer(cx.now() + 60 * MINUTE));
            }
            Event::Timer => {
                (self.is_waiting, self.rounds) = (false, self.rounds + 1);
                cx.destage(self.array.data_disks());
            }
            _ => {}
        }
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![("rounds", self.rounds)]
    }
}

/// Makes a durable write every minute for a day, and prints what that cost.
fn simulate_a_day(config: &ArrayConfig, options: OpenOptions) -> spindown::Result<()> {
    let (mut array, mut answers) = (Simulator::new(config, options.full(true))?, Vec::new());
    for minute in 1..=24 * 60 {
        let (offset, buffer) = (u64::from(minute) << 20, Buffer::new(4096));
        array.submit(minute.into(), Request::Write { offset, buffer, fua: true });
        while array.now() < minute * MINUTE {
            array.wait(Some(minute * MINUTE), &mut answers);
        }
        answers.drain(..).try_for_each(|answer| answer.result)?;
    }
    array.drain()?;
    let status = array.status();
    let watts = status.joules().0 / status.uptime.as_secs_f64();
    println!("{:<10} {watts:.1} W, simulated  {:?}", status.policy, status.policy_counters);
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let config = ARRAY.parse::<ArrayConfig>()?;
    let hourly = |array: &ArrayInfo| {
        Box::new(Hourly { array: array.clone(), is_waiting: false, rounds: 0 }) as Box<dyn Policy>
    };
    simulate_a_day(&config, OpenOptions::new())?;
    // `Volume::open_with` takes the same options, for real disks.
    simulate_a_day(&config, OpenOptions::new().policy(hourly))?;
    Ok(())
}
