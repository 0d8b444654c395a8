//! Crawlers are held to robots.txt.

use agentsig::crawlers::Robots;
use agentsig_tests::eventually;
use http::StatusCode;
use tokio::sync::watch;

use super::*;

const ROBOTS: &str = "User-agent: *\nDisallow: /all\nUser-agent: Googlebot\nDisallow: /g\n\
    User-agent: Googlebot-Image\nDisallow: /i\nUser-agent: meta-externalfetcher\nDisallow: /m\n\
    User-agent: Bytespider-News\nDisallow: /i";
const REFUSED: &str = "403 claimed (disallowed_by_robots)";

#[tokio::test]
async fn each_crawler_is_bound_by_its_own_group_and_nobody_else_by_any() {
    let site = open_site(World::new().await.crawlers().robots(Robots::text(ROBOTS).enforce()));
    let cases = [
        ("Googlebot", "/g"),
        ("Googlebot-Image/1.0", "/i"),
        ("Applebot", "/g"),
        ("Bytespider", "/all"),
        ("Bytespider-News/1.0", "/i"),
        ("meta-externalfetcher", "/m"),
        ("ChatGPT-User", ""),
        ("facebookexternalhit", ""),
        ("AdsBot-Google", ""),
        ("Mozilla/5.0", ""),
    ];
    for (name, refused) in cases {
        for path in ["/all", "/g", "/i", "/m", "/robots.txt"] {
            let mut request = get(path, name, OTHER);
            request.extensions_mut().clear();
            let answer = send(&site, request).await;
            assert_eq!(answer == REFUSED, path == refused, "{name} {path}: {answer}");
        }
    }
}

#[tokio::test]
async fn by_default_it_only_reports_and_the_first_file_for_the_host_applies() {
    let crawlers = World::new().await.crawlers();
    let crawlers = crawlers.robots(Robots::text(ROBOTS).hosts(["*.tenants.example"]).enforce());
    let verifier =
        verifier(crawlers.robots(Robots::text(ROBOTS))).origin("https://*.tenants.example");
    let site = site(verifier, Mode::Optional, |policy| policy);
    assert_eq!(
        send(&site, get("/all", "Bytespider", OTHER)).await,
        "200 claimed (disallowed_by_robots)"
    );
    let mut request = get("/all", "Bytespider", OTHER);
    request.headers_mut().insert("host", "a.tenants.example".parse().unwrap());
    assert_eq!(send(&site, request).await, REFUSED);
}

#[tokio::test]
async fn a_url_is_read_hourly_without_the_guard_and_the_last_good_file_stays() {
    let world = World::new().await;
    let (answer, answers) = watch::channel((StatusCode::BAD_GATEWAY, String::new()));
    let (read, mut reads) = watch::channel(());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/robots.txt", listener.local_addr().unwrap());
    let handler = move || async move {
        read.send_replace(());
        answers.borrow().clone()
    };
    tokio::spawn(axum::serve(listener, Router::new().fallback(handler)).into_future());
    let guarded = Resolver::builder().nameservers([world.dns.address()]).clock(world.clock.clone());
    let site =
        open_site(Crawlers::new(guarded.build().unwrap()).robots(Robots::url(url).enforce()));
    let ask = async || send(&site, get("/all", "Bytespider", OTHER)).await;
    assert_eq!(ask().await, CLAIMED);

    let steps = [
        (200, ROBOTS.to_owned(), REFUSED),
        (500, String::new(), REFUSED),
        (200, "#".repeat(600 << 10), REFUSED),
        (404, String::new(), CLAIMED),
    ];
    for (status, body, expected) in steps {
        answer.send_replace((StatusCode::from_u16(status).unwrap(), body));
        // The second reading shows that the first has been filed.
        for _ in 0..2 {
            reads.mark_unchanged();
            eventually("it is read again", async || {
                world.clock.advance(HOUR);
                ask().await;
                reads.has_changed().unwrap()
            })
            .await;
        }
        assert_eq!(ask().await, expected, "{status}");
    }
}
