//! What a program prints when it walks an error's sources.

use std::error::Error;

use agentsig_core::keys::KeySet;
use agentsig_core::resolve::{KeyResolver, Standing::Stranger};
use agentsig_resolve::Secrets;

use crate::World;

fn chain(error: &(dyn Error + 'static)) -> Vec<String> {
    std::iter::successors(Some(error), |&error| error.source()).map(ToString::to_string).collect()
}

fn repeats(chain: &&Vec<String>) -> bool {
    chain.windows(2).any(|pair| pair[0].contains(&pair[1]))
}

#[tokio::test]
async fn an_errors_chain_says_each_thing_once() {
    let world = World::new().await;
    let fetch = async || world.resolver().directory(&world.url("/"), "", Stranger).await;
    world.web.respond("not JSON");
    let unusable = chain(&fetch().await.unwrap_err());
    world.web.respond(([("content-encoding", "gzip")], "not gzip at all"));
    let undecoded = chain(&fetch().await.unwrap_err());
    let no_keys = chain(&KeySet::from_file("no-such-file").unwrap_err());
    let no_secrets = chain(&Secrets::from_file("no-such-file").unwrap_err());

    let chains = [&unusable, &undecoded, &no_keys, &no_secrets];
    assert_eq!(Vec::from_iter(chains.into_iter().filter(repeats)), [] as [&Vec<String>; 0]);
    // The message alone still gives the cause, and what lies under that is kept.
    assert!(undecoded[0].contains("not valid gzip") && undecoded.len() == 2, "{undecoded:?}");
    assert!(no_keys[0].contains("os error 2") && no_secrets[0].contains("os error 2"));
}
