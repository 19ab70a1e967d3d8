//! The four bytes that end a structure, and tie it to its array.

use super::ArrayId;

/// How those bytes follow from the CRC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seal {
    Plain,
    /// For what may be computed from parity. A CRC is linear, so the XOR of three sound structures has a right
    /// one. Multiplying ends that, and still tells any two CRCs apart.
    Scrambled,
}

impl Seal {
    pub const BOTH: [Self; 2] = [Self::Plain, Self::Scrambled];

    fn of(self, array: ArrayId, body: &[u8]) -> [u8; 4] {
        const ODD: u32 = 0x9E37_79B1;
        let crc = array.crc(body);
        match self {
            Self::Plain => crc.to_le_bytes(),
            Self::Scrambled => crc.wrapping_mul(ODD).rotate_left(16).wrapping_mul(ODD).to_le_bytes(),
        }
    }

    /// Ends `bytes` with the seal of the rest.
    pub fn close(self, array: ArrayId, bytes: &mut [u8]) {
        let (body, seal) = bytes.split_at_mut(bytes.len() - 4);
        seal.copy_from_slice(&self.of(array, body));
    }

    /// What comes before the seal, if that is right.
    pub fn open(self, array: ArrayId, bytes: &[u8]) -> Option<&[u8]> {
        let (body, seal) = bytes.split_last_chunk::<4>()?;
        (self.of(array, body) == *seal).then_some(body)
    }
}

impl ArrayId {
    /// The CRC-32 of the identity followed by `bytes`, so that no array takes another's bytes for its own.
    pub(crate) fn crc(self, bytes: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.0.to_le_bytes());
        hasher.update(bytes);
        hasher.finalize()
    }

    /// Ends `bytes` with a plain seal.
    pub(crate) fn seal(self, bytes: &mut [u8]) {
        Seal::Plain.close(self, bytes);
    }

    /// What comes before a plain seal, if that is right.
    pub(crate) fn unseal(self, bytes: &[u8]) -> Option<&[u8]> {
        Seal::Plain.open(self, bytes)
    }
}
