//! A layer from a file, and reloading it.

use std::fs::write;

use agentsig::config::{Config, Reloaded, Reloader};
use agentsig::{Reason, Verifier, VerifyLayer};

use crate::support::*;

const FILE: &str = "origins = ['https://api.example']\n\
    web_bot_auth.agents = [{ url = 'https://bot.example', keys = 'bot.json' }]\n\
    rules = [{ paths = ['/admin/*'], mode = 'require' }]\n\
    rates = [{ paths = ['/limited'], requests = 1, per_secs = 86400 }]";

#[tokio::test]
async fn a_file_gives_a_layer_that_can_be_reloaded() -> Test {
    let (folder, bot) = (tempfile::tempdir()?, bot(BOT));
    let path = folder.path().join("agentsig.toml");
    assert!(Config::load(&path).is_err());
    write(folder.path().join("bot.json"), keys(1).to_directory())?;
    write(&path, format!("{FILE}\nmode = 'optional'\nask_for_signatures = true"))?;
    let config = Config::load(&path)?;

    let verifier: Verifier = config.verifier().await?;
    let verdict = verifier.verify(&signed(&bot, "GET", "/").await).await;
    assert_eq!(verdict.agent().unwrap().id(), BOT);

    let layer: VerifyLayer = config.layer().await?;
    let open = send(&layer, unsigned("GET", "/")).await;
    assert!(open.status().is_success() && open.headers().contains_key("accept-signature"));
    assert_eq!(result(&send(&layer, unsigned("GET", "/admin/a")).await).0, 403);

    let mut reloader: Reloader = config.reloader().await?;
    let (layer, spent) = (reloader.layer(), signed(&bot, "GET", "/limited").await);
    assert_eq!(result(&send(&layer, spent.clone()).await), (200, None));

    write(&path, format!("{FILE}\nno_such_key = true"))?;
    assert!(reloader.reload().await.is_err());
    assert_eq!(result(&send(&layer, unsigned("GET", "/")).await).0, 200);

    write(&path, format!("{FILE}\n[nonces]\nmemory_capacity = 1000"))?;
    let reloaded: Reloaded = reloader.reload().await?;
    assert!(reloaded.needs_restart().contains(&"nonces.memory_capacity".to_owned()));
    assert_eq!(result(&send(&layer, unsigned("GET", "/")).await).0, 403);
    assert_eq!(result(&send(&layer, spent).await).1, Some(Reason::Replayed));
    let another = signed(&bot, "GET", "/limited").await;
    assert_eq!(result(&send(&layer, another).await), (429, Some(Reason::RateLimited)));
    Ok(())
}
