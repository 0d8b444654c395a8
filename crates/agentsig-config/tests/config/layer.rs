//! A layer from a file, and reloading it.

use std::convert::Infallible;

use agentsig_config::Config;
use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_core::sign::{OutgoingRequest, Signer};
use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
use agentsig_tower::VerifyLayer;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use tower::{Layer, ServiceExt, service_fn};

use crate::File;

const SITE: &str = "origins = ['https://api.example']\n\
    web_bot_auth.agents = [{ url = 'https://bot.example', keys = 'bot.json' }]";

fn site(lines: &str) -> (File, WebBotAuthSigner) {
    let (file, key) = (File::new(&format!("{SITE}\n{lines}")), SigningKey::generate());
    let keys = KeySet::new([key.verifying_key().clone()]).to_directory();
    std::fs::write(file.path().with_file_name("bot.json"), keys).unwrap();
    (file, WebBotAuthSigner::new(key, "https://bot.example").unwrap())
}

async fn get(path: &str, signer: Option<&WebBotAuthSigner>) -> Request<Bytes> {
    let request = Request::get(format!("https://api.example{path}")).body(Bytes::new());
    let (mut head, body) = request.unwrap().into_parts();
    if let Some(signer) = signer {
        signer.sign(&mut OutgoingRequest::new(&mut head, Some(&[])).unwrap()).await.unwrap();
    }
    Request::from_parts(head, body)
}

async fn send(layer: &VerifyLayer, request: Request<Bytes>) -> Response<()> {
    let app = service_fn(async |_| Ok::<_, Infallible>(Response::new(String::new())));
    layer.layer(app).oneshot(request.map(Full::new)).await.unwrap().map(drop)
}

#[tokio::test]
async fn the_layer_has_the_files_keys_mode_and_rules() {
    let rules = "rules = [{ paths = ['/admin/*'], mode = 'require' }]";
    let (file, bot) = site(&format!("mode = 'optional'\nask_for_signatures = true\n{rules}"));
    let layer = Config::load(file.path()).unwrap().layer().await.unwrap();
    let open = send(&layer, get("/", None).await).await;
    assert!(open.status() == 200 && open.headers().contains_key("accept-signature"));
    assert_eq!(send(&layer, get("/admin/a", None).await).await.status(), 403);
    assert_eq!(send(&layer, get("/admin/a", Some(&bot)).await).await.status(), 200);
}

#[tokio::test]
async fn the_verifier_names_the_agent() {
    let (file, bot) = site("");
    let verifier = Config::load(file.path()).unwrap().verifier().await.unwrap();
    let verdict = verifier.verify(&get("/", Some(&bot)).await).await;
    assert_eq!(verdict.agent().unwrap().id(), "https://bot.example");
}

#[tokio::test]
async fn a_reload_changes_a_running_layer_and_keeps_its_nonces() {
    let (file, bot) = site("nonces = { memory_capacity = 1000 }");
    let mut reloader = Config::load(file.path()).unwrap().reloader().await.unwrap();
    let (layer, spent) = (reloader.layer(), get("/", Some(&bot)).await);
    assert_eq!(send(&layer, spent.clone()).await.status(), 200);

    file.write(&format!("{SITE}\nmode = 'optional'\nallow = ['nobody']"));
    assert!(reloader.reload().await.unwrap_err().to_string().contains("line 4, in `allow`"));
    assert_eq!(send(&layer, get("/", None).await).await.status(), 403);

    file.write(&format!("{SITE}\nmode = 'optional'\n[nonces]\nmemory_capacity = 1_000"));
    assert_eq!(reloader.reload().await.unwrap().needs_restart(), [""; 0]);
    assert_eq!(send(&layer, get("/", None).await).await.status(), 200);

    file.write(SITE);
    assert_eq!(reloader.reload().await.unwrap().needs_restart(), ["nonces.memory_capacity"]);
    assert_eq!(send(&layer, spent).await.status(), 429);
}
