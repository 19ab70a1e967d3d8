//! Drives, against a scripted drive on a clock of its own.

mod ata;
mod desktop;
mod faults;
mod health;
mod rivals;
mod scripted;
mod scsi;
