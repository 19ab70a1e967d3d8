//! Prints each disk's sleeps, and its wakes with their causes.

mod scratch;

use spindown::EventKind;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (_files, volume) = scratch::volume("[array]\npolicy = 'timer'\ncache = 0")?;
    let names: Vec<_> = volume.status().disks.into_iter().map(|disk| disk.name).collect();
    let events = volume.events();
    let listener = std::thread::spawn(move || {
        for event in events {
            let (time, name) = (event.time.as_secs_f64(), &names[event.disk]);
            match event.kind {
                EventKind::Slept(mode) => println!("{time:7.3} s  {name} is in {mode}"),
                EventKind::Waking(cause) => println!("{time:7.3} s  {name} wakes: {}", cause.name()),
                _ => {}
            }
        }
    });

    volume.write_at(b"wake me", 0)?;
    volume.sleep()?;
    volume.read_at(&mut [0; 7], 0)?;
    // The events end when the volume is closed.
    volume.close()?;
    listener.join().map_err(|_| "the listener panicked".into())
}
