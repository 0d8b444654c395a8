//! The command's servers beside nginx, under wrk.

mod servers;
mod wrk;

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::Request;

use self::servers::{Cores, Servers};
use crate::agents::browser_request;
use crate::process::Process;
use crate::report::{Scorecard, Table};
use crate::site::Site;
use crate::timing::{Series, micros};

const ROUNDS: usize = 7;

/// A server, what it is sent, and its figures for each round.
struct Contender {
    name: &'static str,
    server: Process,
    request: Request<Bytes>,
    cpu_micros: Series,
    rates: Series,
    p99_millis: Series,
}

/// Prints the figures and the targets, and says whether all are met.
pub(crate) fn run() -> Result<bool> {
    ensure!(std::thread::available_parallelism()?.get() >= 2, "this needs two cores");
    let site = Site::start()?;
    let (servers, unsigned) = (Servers::new(&site)?, browser_request());
    let signed = site.reusable(0, browser_request())?;
    // Under `require`, every 200 is a verified request.
    let contenders = |cores| {
        anyhow::Ok(vec![
            Contender::new("nginx", servers.nginx(cores, false)?, &unsigned),
            Contender::new("Unsigned", servers.proxy(cores, "optional", false)?, &unsigned),
            Contender::new("Reused signature", servers.proxy(cores, "require", false)?, &signed),
        ])
    };
    let (mut one, mut two) = (contenders(Cores::One)?, contenders(Cores::Two)?);
    let watched = servers.proxy(Cores::One, "require", true)?;
    one.extend([
        Contender::new("The same, by forward auth", servers.forward_auth()?, &check(&signed)?),
        Contender::new("nginx with its access log", servers.nginx(Cores::One, true)?, &signed),
        Contender::new("Reused signature, with access log, metrics and status", watched, &signed),
    ]);

    let table = Table::new(&["Server", "Cores", "CPU µs a request", "Requests/s", "p99 ms"]);
    for (cores, count, contenders) in [(Cores::One, 1, &mut one), (Cores::Two, 2, &mut two)] {
        for contender in &*contenders {
            wrk::run(cores, contender.server.address, &contender.request)?;
        }
        for _ in 0..ROUNDS {
            contenders.iter_mut().try_for_each(|contender| contender.round(cores))?;
        }
        for Contender { name, cpu_micros, rates, p99_millis, .. } in &*contenders {
            let cpu = format!("{:.1}", cpu_micros.median());
            let (rate, p99) = (rates.median().round(), format!("{:.2}", p99_millis.median()));
            table.row(&[name, &count, &cpu, &rate, &p99]);
        }
    }
    drop(table);

    let mut card = Scorecard::new();
    for (case, ours, other, of, target) in [
        ("The proxy, an unsigned request", 1, 0, "nginx's", 1.3),
        ("The proxy, a reused signature", 2, 0, "nginx's", 1.8),
        ("A forward-auth check", 3, 2, "the proxy's", 1.0),
    ] {
        let ratio = one[ours].cpu_micros.over(&one[other].cpu_micros);
        let (result, most) = (format!("{ratio:.2} × {of} CPU"), format!("at most {target}"));
        card.judge(case, result, &most, ratio <= target);
    }
    Ok(card.all_met())
}

impl Contender {
    fn new(name: &'static str, server: Process, request: &Request<Bytes>) -> Self {
        let (cpu_micros, rates, p99_millis) = Default::default();
        Self { name, server, request: request.clone(), cpu_micros, rates, p99_millis }
    }

    fn round(&mut self, cores: Cores) -> Result<()> {
        let before = self.server.cpu_time()?;
        let load = wrk::run(cores, self.server.address, &self.request)?;
        self.cpu_micros.push(micros(self.server.cpu_time()? - before) / load.requests);
        self.rates.push(load.rate);
        self.p99_millis.push(load.p99_millis);
        Ok(())
    }
}

/// What nginx would ask about `request`.
fn check(request: &Request<Bytes>) -> Result<Request<Bytes>> {
    let mut check = request.clone();
    check.headers_mut().insert("x-original-method", request.method().as_str().parse()?);
    check.headers_mut().insert("x-original-url", request.uri().to_string().parse()?);
    Ok(check)
}
