//! The files that settings name.

use agentsig_config::internal::files::certificates;

use crate::File;

/// What is read from a file that holds `bytes`.
fn read(bytes: &[u8]) -> Vec<Vec<u8>> {
    let file = File::new("");
    std::fs::write(file.path(), bytes).unwrap();
    certificates(&file.path()).unwrap().iter().map(|it| it.to_vec()).collect()
}

#[test]
fn a_certificate_in_der_may_be_as_short_as_one_for_ed25519() {
    let der = [&[0x30, 0x81, 0xe0][..], &[0; 0xe0]].concat();
    assert_eq!(read(&der), [der]);
}

#[test]
fn a_bundle_may_be_joined_from_files_with_byte_order_marks_and_comments_in_latin_1() {
    let block = "\u{feff}-----BEGIN CERTIFICATE-----\r\n  AQID\r\n-----END CERTIFICATE-----\r\n";
    assert_eq!(read(block.repeat(2).as_bytes()), [[1, 2, 3]; 2]);
    assert_eq!(read(&[b"# Soci\xe9t\xe9\n", block.as_bytes()].concat()), [[1, 2, 3]]);
}
