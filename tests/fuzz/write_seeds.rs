//! Writes each target's seeds where `cargo fuzz` looks for its corpus.

fn main() -> std::io::Result<()> {
    for target in agentsig_fuzz::TARGETS {
        let folder = format!("{}/corpus/{}", env!("CARGO_MANIFEST_DIR"), target.name);
        std::fs::create_dir_all(&folder)?;
        for (index, seed) in (target.seeds)().iter().enumerate() {
            std::fs::write(format!("{folder}/seed-{index}"), seed)?;
        }
    }
    Ok(())
}
