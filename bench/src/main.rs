//! The `spindown` command.

fn main() {}
