//! What administration and the laboratory share. Nothing here uses either.

pub mod error;
pub mod figures;
pub mod html;
pub mod output;
pub mod overrides;
pub mod progress;
pub mod range;
pub mod report_file;
pub mod table;
