//! Fixed-base multiplication from precomputed multiples: one addition per digit and no doublings.
//!
//! It runs in variable time, which is fine for verification, where every input is public.

use curve25519_dalek::{EdwardsPoint, Scalar};

/// Tables outgrow a core's cache, so a point is asked for this many additions before its turn.
/// Asking for all of them at once is slower.
const LOOK_AHEAD: usize = 4;

/// For each position `i` of a `BITS`-bit digit, the points `[j * 2^(BITS * i)]P` for `j` from 1 to
/// half the radix.
pub(super) struct Table<const BITS: usize>(Box<[EdwardsPoint]>);

/// A point of a table, to be added or subtracted.
#[derive(Clone, Copy)]
pub(super) struct Term<'a> {
    point: &'a EdwardsPoint,
    negative: bool,
}

impl<const BITS: usize> Table<BITS> {
    const RADIX: usize = 1 << BITS;
    const MULTIPLES: usize = Self::RADIX / 2;
    /// A scalar is barely over 2^252 at most, so the last of these digits leaves no carry.
    const DIGITS: usize = 253_usize.div_ceil(BITS);
    pub(super) const BYTES: usize = Self::DIGITS * Self::MULTIPLES * size_of::<EdwardsPoint>();

    pub(super) fn new(point: &EdwardsPoint) -> Self {
        let mut points = Vec::with_capacity(Self::DIGITS * Self::MULTIPLES);
        let mut unit = *point;
        for _ in 0..Self::DIGITS {
            let mut multiple = unit;
            points.push(multiple);
            for _ in 1..Self::MULTIPLES {
                multiple += unit;
                points.push(multiple);
            }
            unit = multiple + multiple;
        }
        Self(points.into())
    }

    /// The terms whose [`sum`] is `[scalar]P`. A digit over half the radix counts as negative, and
    /// carries into the next.
    pub(super) fn terms(&self, scalar: &Scalar) -> impl Iterator<Item = Term<'_>> + Clone {
        let mut bytes = [0; 36];
        bytes[..32].copy_from_slice(scalar.as_bytes());
        let mut carry = false;
        self.0.chunks_exact(Self::MULTIPLES).enumerate().filter_map(move |(position, multiples)| {
            let (byte, bit) = (position * BITS / 8, position * BITS % 8);
            let word = u32::from_le_bytes(std::array::from_fn(|offset| bytes[byte + offset]));
            let digit = (word >> bit) as usize % Self::RADIX + usize::from(carry);
            carry = digit > Self::MULTIPLES;
            let magnitude = digit.min(Self::RADIX - digit);
            Some(Term { point: &multiples[magnitude.checked_sub(1)?], negative: carry })
        })
    }
}

impl Term<'_> {
    /// Starts loading each 64-byte cache line that the point can lie in.
    fn prefetch(self) {
        let start = std::ptr::from_ref(self.point).cast::<u8>();
        for offset in [0, 64, 128, size_of::<EdwardsPoint>() - 1] {
            branches::prefetch_read_data::<_, 0>(start.wrapping_add(offset));
        }
    }
}

pub(super) fn sum<'a>(terms: impl Iterator<Item = Term<'a>> + Clone) -> EdwardsPoint {
    let mut prefetches = terms.clone().map(Term::prefetch);
    prefetches.by_ref().take(LOOK_AHEAD).for_each(drop);
    let mut terms = terms.inspect(|_| _ = prefetches.next());
    let first = terms.next().map(|term| if term.negative { -term.point } else { *term.point });
    let mut sum = first.unwrap_or_default();
    terms.for_each(|term| if term.negative { sum -= term.point } else { sum += term.point });
    sum
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::{ED25519_BASEPOINT_POINT, EIGHT_TORSION};

    use super::*;

    fn check_every_digit<const BITS: usize>() {
        let point = ED25519_BASEPOINT_POINT + EIGHT_TORSION[1];
        let table = Table::<BITS>::new(&point);
        let repeated = (0..1 << BITS).map(|digit: usize| {
            let mut bytes = [0; 32];
            for bit in 0..252 {
                bytes[bit / 8] |= u8::from(digit & (1 << (bit % BITS)) != 0) << (bit % 8);
            }
            Scalar::from_bytes_mod_order(bytes)
        });
        for scalar in repeated.chain([-Scalar::ONE]) {
            assert_eq!(sum(table.terms(&scalar)), scalar * point);
        }
    }

    #[test]
    fn every_digit_and_carry_gives_the_true_multiple() {
        check_every_digit::<10>();
        check_every_digit::<11>();
    }
}
