//! The coding kernels beside ISA-L, which is loaded when the benchmark runs and is linked into nothing.

use std::ffi::{CStr, c_int, c_void};
use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use spindown::Buffer;
use spindown::coding::{Code, kernel_name};

use crate::tools::{Result, median};
use crate::{Target, row};

const SHARD_BYTES: usize = 64 << 10;

type Tables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);
type Xor = unsafe extern "C" fn(c_int, c_int, *const *const u8) -> c_int;

/// # Safety
/// `F` must be the type of ISA-L's function `name`.
unsafe fn function<F>(name: &CStr) -> Result<F> {
    // SAFETY: both names end with a NUL, and the library is never unloaded.
    let address: *mut c_void = unsafe {
        let library = libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW);
        if library.is_null() { library } else { libc::dlsym(library, name.as_ptr()) }
    };
    if address.is_null() {
        return Err("ISA-L was not found; on Debian, install libisal-dev".into());
    }
    // SAFETY: the caller vouches for the type.
    Ok(unsafe { std::mem::transmute_copy(&address) })
}

/// The median rates of the two, in GB of data a second, from many short turns.
fn duel(bytes: usize, mut ours: impl FnMut(), mut theirs: impl FnMut()) -> (f64, f64) {
    let rate = |work: &mut dyn FnMut()| {
        let started = Instant::now();
        (0..64).for_each(|_| work());
        (64 * bytes) as f64 / started.elapsed().as_secs_f64() / 1e9
    };
    let rates: (Vec<_>, Vec<_>) = (0..201).map(|_| (rate(&mut ours), rate(&mut theirs))).unzip();
    (median(rates.0, |&rate| rate), median(rates.1, |&rate| rate))
}

pub fn measure(_: &Path) -> Result<()> {
    // SAFETY: these are the types in ISA-L's erasure_code.h and raid.h.
    let (make_tables, encode, xor): (Tables, Encode, Xor) =
        unsafe { (function(c"ec_init_tables")?, function(c"ec_encode_data")?, function(c"xor_gen")?) };
    let target = Target::AtLeast(if kernel_name().to_lowercase().contains("gfni") { 1.0 } else { 0.7 });
    for (data, parity) in [(4, 2), (8, 3), (4, 1)] {
        let mut shards: Vec<_> = (0..data + 2 * parity).map(|_| Buffer::new(SHARD_BYTES)).collect();
        shards.iter_mut().for_each(|shard| fastrand::fill(shard));
        let (inputs, outputs) = shards.split_at_mut(data);
        let inputs: Vec<&[u8]> = inputs.iter().map(|shard| &shard[..]).collect();
        let (outputs, their_outputs) = outputs.split_at_mut(parity);
        let mut outputs: Vec<&mut [u8]> = outputs.iter_mut().map(|shard| &mut shard[..]).collect();
        let to: Vec<_> = their_outputs.iter_mut().map(|shard| shard.as_mut_ptr()).collect();
        let from: Vec<_> = inputs.iter().map(|shard| shard.as_ptr()).chain([to[0].cast_const()]).collect();
        let (code, bytes) = (Code::new(data, parity), data * SHARD_BYTES);
        let (len, columns, rows) = (SHARD_BYTES as c_int, data as c_int, parity as c_int);
        let label = |work: &str| format!("{work}, {} (ISA-L)", kernel_name());
        if parity == 1 {
            // SAFETY: `from` has the sources and then the destination, each aligned and `len` long.
            let theirs = || _ = unsafe { xor(columns + 1, len, from.as_ptr()) };
            row(
                &label("XOR of 4"),
                "GB/s",
                duel(bytes, || code.encode(black_box(&inputs), &mut outputs), theirs),
                target,
            );
            continue;
        }
        // ISA-L encodes and reconstructs with one routine, whose speed does not depend on the matrix.
        let (matrix, mut tables): (Vec<u8>, _) =
            ((2..).take(data * parity).collect(), vec![0; 32 * data * parity]);
        // SAFETY: the matrix has `rows` by `columns` entries, and the tables 32 bytes for each.
        unsafe { make_tables(columns, rows, matrix.as_ptr(), tables.as_mut_ptr()) };
        // SAFETY: there are `columns` sources and `rows` destinations, each `len` long.
        let theirs = || unsafe { encode(len, columns, rows, tables.as_ptr(), from.as_ptr(), to.as_ptr()) };
        let rates = duel(bytes, || code.encode(black_box(&inputs), &mut outputs), theirs);
        row(&label(&format!("Encode {data}+{parity}")), "GB/s", rates, target);
        let (have, wanted): (Vec<_>, Vec<_>) =
            ((parity..).zip(inputs.iter().copied()).collect(), (0..parity).collect());
        let rates = duel(bytes, || code.reconstruct_many(black_box(&have), &wanted, &mut outputs), theirs);
        row(&label(&format!("Reconstruct {parity} of {data}+{parity}")), "GB/s", rates, target);
    }
    Ok(())
}
