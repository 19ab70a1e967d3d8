//! Every kernel against the field of reed-solomon-erasure, and the code against its promises.

use fastrand::Rng;
use reed_solomon_erasure::galois_8::mul;

use super::*;

fn random_shards(rng: &mut Rng, count: usize, length: usize) -> Vec<Vec<u8>> {
    (0..count).map(|_| (0..length).map(|_| rng.u8(..)).collect()).collect()
}

fn slices(shards: &[Vec<u8>]) -> Vec<&[u8]> {
    shards.iter().map(Vec::as_slice).collect()
}

fn slices_mut(shards: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    shards.iter_mut().map(Vec::as_mut_slice).collect()
}

/// Random data followed by its parities, which are encoded over garbage.
fn stripe(rng: &mut Rng, code: &Code, length: usize) -> Vec<Vec<u8>> {
    let mut shards = random_shards(rng, code.data + code.parity, length);
    let (data, parity) = shards.split_at_mut(code.data);
    code.encode(&slices(data), &mut slices_mut(parity));
    shards
}

fn assert_all_come_back(code: &Code, shards: &[Vec<u8>], survivors: &[usize]) {
    let have: Vec<_> = survivors.iter().map(|&shard| (shard, shards[shard].as_slice())).collect();
    let mut outs = vec![vec![0xaa; shards[0].len()]; shards.len()];
    code.reconstruct_many(&have, &Vec::from_iter(0..shards.len()), &mut slices_mut(&mut outs));
    assert_eq!(outs, shards, "{}+{} from {survivors:?}", code.data, code.parity);
    for (wanted, out) in outs.iter_mut().enumerate() {
        out.fill(0x55);
        code.reconstruct(&have, wanted, out);
    }
    assert_eq!(outs, shards, "{}+{} singly from {survivors:?}", code.data, code.parity);
}

#[test]
fn every_kernel_multiplies_every_pair_as_the_field_does() {
    let bytes = Vec::from_iter(0..=255);
    for kernel in Kernel::supported() {
        for factor in 0..=255 {
            let mut out = [0xaa; 256];
            let columns = &[[factor; BAND]];
            kernel.run(Pass { columns, sources: &[&bytes], outputs: &mut [&mut out], accumulate: false });
            assert_eq!(out, std::array::from_fn(|byte| mul(factor, byte as u8)), "{}", kernel.name());
        }
    }
}

#[test]
fn every_kernel_sums_at_any_length_and_alignment_and_stays_in_bounds() {
    let mut rng = Rng::with_seed(1);
    for kernel in Kernel::supported() {
        for length in (0..600).chain([4096, 4099]) {
            let (rows, count, accumulate, plain) =
                (rng.usize(1..=BAND), rng.usize(1..10), rng.bool(), rng.bool());
            let factor = |rng: &mut Rng, row| if plain && row == 0 { 1 } else { rng.u8(..) };
            let columns: Vec<Column> =
                (0..count).map(|_| std::array::from_fn(|row| factor(&mut rng, row))).collect();
            let start = rng.usize(..64);
            let range = start..start + length;
            let sources = random_shards(&mut rng, count, range.end);
            let mut outputs = random_shards(&mut rng, rows, range.end + 64);

            let mut expected = outputs.clone();
            for (row, output) in expected.iter_mut().enumerate() {
                for at in range.clone() {
                    let terms =
                        columns.iter().zip(&sources).map(|(column, source)| mul(column[row], source[at]));
                    output[at] = terms.fold(if accumulate { output[at] } else { 0 }, |sum, term| sum ^ term);
                }
            }
            kernel.run(Pass {
                columns: &columns,
                sources: &Vec::from_iter(sources.iter().map(|source| &source[range.clone()])),
                outputs: &mut Vec::from_iter(outputs.iter_mut().map(|output| &mut output[range.clone()])),
                accumulate,
            });
            assert_eq!(outputs, expected, "{}: {count} into {rows}, {length} bytes", kernel.name());
        }
    }
}

#[test]
fn the_coefficients_on_disk_never_change() {
    let units = Vec::from_iter((0..4).map(|shard| Vec::from_iter((0..4).map(|at| u8::from(at == shard)))));
    let mut parity = vec![vec![0; 4]; 3];
    Code::new(4, 3).encode(&slices(&units), &mut slices_mut(&mut parity));
    assert_eq!(parity, [[1, 1, 1, 1], [1, 89, 5, 230], [1, 5, 124, 190]]);
}

#[test]
fn the_first_parity_is_xor_and_a_lone_shard_is_copied() {
    let mut rng = Rng::with_seed(2);
    let shards = stripe(&mut rng, &Code::new(126, 2), 333);
    let sum = |at: usize| shards[..126].iter().fold(0, |sum, shard| sum ^ shard[at]);
    assert_eq!(Vec::from_iter((0..333).map(sum)), shards[126]);

    let copies = stripe(&mut rng, &Code::new(1, 127), 333);
    assert!(copies.iter().all(|copy| *copy == copies[0]));
}

#[test]
fn small_codes_survive_every_loss_that_they_should() {
    let mut rng = Rng::with_seed(3);
    for count in 1..=11 {
        for data in 1..=count {
            let code = Code::new(data, count - data);
            let shards = stripe(&mut rng, &code, 70);
            for kept in (0..1u32 << count).filter(|kept| kept.count_ones() as usize == data) {
                let mut survivors = Vec::from_iter((0..count).filter(|shard| kept >> shard & 1 == 1));
                rng.shuffle(&mut survivors);
                assert_all_come_back(&code, &shards, &survivors);
            }
        }
    }
}

#[test]
fn the_widest_codes_survive_random_losses() {
    let mut rng = Rng::with_seed(4);
    for data in [1, 2, 31, 64, 100, 125, 127, 128] {
        let code = Code::new(data, MAX_SHARDS - data);
        let shards = stripe(&mut rng, &code, 65);
        let mut order = Vec::from_iter(0..MAX_SHARDS);
        for _ in 0..3 {
            rng.shuffle(&mut order);
            assert_all_come_back(&code, &shards, &order[..data]);
        }
    }
}

#[test]
fn updating_with_old_and_new_bytes_equals_encoding_again() {
    let mut rng = Rng::with_seed(5);
    for (data, parity) in [(1, 2), (3, 0), (4, 1), (4, 2), (8, 3), (5, 9)] {
        let code = Code::new(data, parity);
        let mut shards = stripe(&mut rng, &code, 777);
        let (data, parity) = shards.split_at_mut(data);
        for (index, new) in random_shards(&mut rng, data.len(), 777).into_iter().enumerate() {
            code.update(index, &data[index], &mut slices_mut(parity));
            code.update(index, &new, &mut slices_mut(parity));
            data[index] = new;
            let mut expected = vec![vec![0; 777]; parity.len()];
            code.encode(&slices(data), &mut slices_mut(&mut expected));
            assert_eq!(parity, expected);
        }
    }
}

#[test]
fn one_set_bit_anywhere_is_not_zero() {
    let mut bytes = [0; 600];
    assert!(is_zero(&[]) && is_zero(&bytes));
    for at in 0..bytes.len() {
        bytes[at] = 1 << (at % 8);
        assert!(!is_zero(&bytes), "{at}");
        bytes[at] = 0;
    }
}

#[test]
#[should_panic(expected = "differ in length")]
fn a_short_shard_is_refused_before_any_is_read() {
    Code::new(2, 1).encode(&[&[0; 512], &[0; 511]], &mut [&mut [0; 512]]);
}

#[test]
#[should_panic(expected = "repeated")]
fn a_shard_given_twice_is_refused() {
    Code::new(2, 1).reconstruct(&[(2, &[1]), (2, &[1])], 0, &mut [0]);
}
