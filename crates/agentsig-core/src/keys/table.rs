//! Fixed-base multiplication from precomputed multiples: one addition per digit and no doublings.
//!
//! It runs in variable time, which is fine for verification, where every input is public.

use curve25519_dalek::{EdwardsPoint, Scalar};

/// Tables outgrow a core's cache, so a point is asked for this many additions before its turn.
/// Asking for the whole of every point at once is slower.
const LOOK_AHEAD: usize = 2;
/// A byte in each 64-byte cache line that a point can lie in.
const LINES: [usize; 4] = [0, 64, 128, size_of::<EdwardsPoint>() - 1];

/// For each position `i` of a digit, the points `[j * radix^i]P` for `j` from 1 to half the radix.
pub(super) struct Table {
    bits: usize,
    points: Box<[EdwardsPoint]>,
}

/// A point of a table, to be added or subtracted.
pub(super) struct Addend<'a> {
    point: &'a EdwardsPoint,
    negative: bool,
}

/// With room for the digits of two scalars.
pub(super) type Addends<'a> = smallvec::SmallVec<[Addend<'a>; 96]>;

impl Table {
    /// The memory of a table for digits of so many `bits`.
    pub(super) const fn bytes(bits: usize) -> usize {
        (digits(bits) << (bits - 1)) * size_of::<EdwardsPoint>()
    }

    pub(super) fn new(point: &EdwardsPoint, bits: usize) -> Self {
        let multiples = 1 << (bits - 1);
        let mut points = Vec::with_capacity(digits(bits) * multiples);
        let mut unit = *point;
        for _ in 0..digits(bits) {
            let mut multiple = unit;
            points.push(multiple);
            for _ in 1..multiples {
                multiple += unit;
                points.push(multiple);
            }
            unit = multiple + multiple;
        }
        Self { bits, points: points.into() }
    }

    /// Adds to `addends` those whose [`sum`] is `[scalar]P`. A digit over half the radix counts as
    /// negative, and carries into the next.
    pub(super) fn push_addends<'a>(&'a self, scalar: &Scalar, addends: &mut Addends<'a>) {
        let mut bytes = [0; 36];
        bytes[..32].copy_from_slice(scalar.as_bytes());
        let (radix, mut negative) = (1 << self.bits, false);
        for (position, multiples) in self.points.chunks_exact(radix / 2).enumerate() {
            let (byte, bit) = (position * self.bits / 8, position * self.bits % 8);
            let word = u32::from_le_bytes(std::array::from_fn(|offset| bytes[byte + offset]));
            let digit = ((word >> bit) as usize & (radix - 1)) + usize::from(negative);
            negative = digit > radix / 2;
            if let Some(index) = digit.min(radix - digit).checked_sub(1) {
                addends.push(Addend { point: &multiples[index], negative });
            }
        }
    }
}

/// A scalar is barely over 2^252 at most, so the last of these digits leaves no carry.
const fn digits(bits: usize) -> usize {
    253_usize.div_ceil(bits)
}

impl Addend<'_> {
    /// Starts loading the point's bytes at these offsets.
    fn prefetch(&self, offsets: &[usize]) {
        let start = std::ptr::from_ref(self.point).cast::<u8>();
        for &offset in offsets {
            branches::prefetch_read_data::<_, 0>(start.wrapping_add(offset));
        }
    }
}

pub(super) fn sum(addends: &[Addend<'_>]) -> EdwardsPoint {
    // Each point is on a page of its own, which the CPU must first find. It can look for several at
    // once, but only if it is asked for them together.
    addends.iter().for_each(|term| term.prefetch(&LINES[..1]));
    let mut prefetches = addends.iter().map(|term| term.prefetch(&LINES));
    prefetches.by_ref().take(LOOK_AHEAD).for_each(drop);
    let mut addends = addends.iter().inspect(|_| _ = prefetches.next());
    let first = addends.next().map(|term| if term.negative { -term.point } else { *term.point });
    let mut sum = first.unwrap_or_default();
    addends.for_each(|term| if term.negative { sum -= term.point } else { sum += term.point });
    sum
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::{ED25519_BASEPOINT_POINT, EIGHT_TORSION};

    use super::*;

    fn check_every_digit(bits: usize) {
        let point = ED25519_BASEPOINT_POINT + EIGHT_TORSION[1];
        let table = Table::new(&point, bits);
        let repeated = (0..1 << bits).map(|digit: usize| {
            let mut bytes = [0; 32];
            for bit in 0..252 {
                bytes[bit / 8] |= u8::from(digit & (1 << (bit % bits)) != 0) << (bit % 8);
            }
            Scalar::from_bytes_mod_order(bytes)
        });
        for scalar in repeated.chain([-Scalar::ONE]) {
            let mut addends = Addends::new();
            table.push_addends(&scalar, &mut addends);
            assert_eq!(sum(&addends), scalar * point);
        }
    }

    #[test]
    fn every_digit_and_carry_gives_the_true_multiple() {
        [6, 10, 11].into_iter().for_each(check_every_digit);
    }
}
