//! Two schemes on one request.

use agentsig_core::sign::VerifiedResponse;
use agentsig_reqwest::SignMiddleware;
use reqwest_middleware::ClientWithMiddleware;

use crate::support::*;

const BOTH: &str = "https://bot.example aip:partner";

fn both_orders() -> [ClientWithMiddleware; 2] {
    let (bot, partner) = (SignMiddleware::new(bot()), SignMiddleware::new(partner()));
    [(bot.clone(), partner.clone()), (partner, bot)]
        .map(|(outer, inner)| inner.client_with(builder(), |stack| stack.with(outer)).unwrap())
}

#[tokio::test]
async fn each_scheme_keeps_its_own_scope() {
    for client in both_orders() {
        let (a, b) = (Site::start().await, Site::start().await);
        let url = a.redirect(307, &a.redirect(307, &b.redirect(307, &a.url("/"))));
        assert_eq!(client.post(url).body("order").send().await.unwrap().status(), 200);
        assert_eq!(a.agents(), [BOTH, BOTH, BOT]);
        assert_eq!(b.agents(), [BOT]);
    }
}

#[tokio::test]
async fn a_challenge_to_one_scheme_renews_both_signatures() {
    for client in both_orders() {
        let challenge =
            [("accept-signature", r#"sig1=("@authority");nonce="n";tag="web-bot-auth""#)];
        let challenge_refusals =
            axum::middleware::map_response(move |response: axum::response::Response| async move {
                ((response.status() == 403).then_some(challenge), response)
            });
        let scheme = agentsig_schemes::web_bot_auth::WebBotAuth::new(Keys);
        let site = Site::with(scheme, |app| app.layer(challenge_refusals)).await;
        let response = client.get(site.url("/?status=403")).send().await.unwrap();
        assert!(response.extensions().get::<VerifiedResponse>().is_some());
        assert_eq!(site.agents(), [BOTH, BOTH]);
        assert!(site.last().header("signature-input").unwrap().contains(r#"nonce="n""#));
    }
}

#[tokio::test]
async fn a_hop_that_the_inner_middleware_refuses_is_never_sent() {
    let inner = || SignMiddleware::new(bot());
    for inner in [inner().filter_redirects(|hop| hop.is_same_origin()), inner().max_redirects(0)] {
        let plain = builder().redirect(reqwest::redirect::Policy::none()).build().unwrap();
        let stack = reqwest_middleware::ClientBuilder::new(plain);
        let client = stack.with(SignMiddleware::new(partner())).with(inner).build();
        let (a, b) = (Site::start().await, Site::start().await);
        assert!(client.post(a.redirect(307, &b.url("/"))).body("order").send().await.is_err());
        assert_eq!((a.agents().len(), b.agents().len()), (1, 0));
    }
}
