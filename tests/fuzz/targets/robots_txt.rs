//! See `agentsig_fuzz::TARGETS`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| agentsig_fuzz::run("robots_txt", input));
