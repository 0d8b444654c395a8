//! Fixed-base multiplication from precomputed multiples: about 32 additions and no doublings.
//!
//! It runs in variable time, which is fine for verification, where every input is public.

use curve25519_dalek::{EdwardsPoint, Scalar};

/// For each byte position `i`, the points `[j * 256^i]P` for `j` from 1 to 128.
pub(super) struct Table(Box<[EdwardsPoint]>);

const WINDOWS: usize = 32;
const MULTIPLES: usize = 128;

impl Table {
    pub(super) const BYTES: usize = WINDOWS * MULTIPLES * size_of::<EdwardsPoint>();

    pub(super) fn new(point: &EdwardsPoint) -> Self {
        let mut points = Vec::with_capacity(WINDOWS * MULTIPLES);
        let mut unit = *point;
        for _ in 0..WINDOWS {
            let mut multiple = unit;
            points.push(multiple);
            for _ in 1..MULTIPLES {
                multiple += unit;
                points.push(multiple);
            }
            unit = multiple + multiple;
        }
        Self(points.into())
    }

    /// Adds `[scalar]P` to `sum`, reading the scalar as signed digits from -127 to 128. A scalar is
    /// below 2^253, so the last digit leaves no carry.
    pub(super) fn add_multiple(&self, scalar: &Scalar, sum: &mut EdwardsPoint) {
        let mut carry = 0;
        for (multiples, &byte) in self.0.chunks_exact(MULTIPLES).zip(scalar.as_bytes()) {
            let digit = usize::from(byte) + carry;
            carry = usize::from(digit > MULTIPLES);
            match digit {
                0 | 256 => {}
                1..=MULTIPLES => *sum += &multiples[digit - 1],
                _ => *sum -= &multiples[255 - digit],
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::{ED25519_BASEPOINT_POINT, EIGHT_TORSION};

    use super::*;

    #[test]
    fn every_digit_and_carry_gives_the_true_multiple() {
        let point = ED25519_BASEPOINT_POINT + EIGHT_TORSION[1];
        let table = Table::new(&point);
        let repeated = (0..=255).map(|byte| {
            let mut bytes = [byte; 32];
            bytes[31] &= 0x0f;
            Scalar::from_bytes_mod_order(bytes)
        });
        for scalar in repeated.chain([-Scalar::ONE]) {
            let mut sum = EdwardsPoint::default();
            table.add_multiple(&scalar, &mut sum);
            assert_eq!(sum, scalar * point);
        }
    }
}
