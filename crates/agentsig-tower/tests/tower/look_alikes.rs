//! Names that differ from a signed one only by punctuation at their start.

use agentsig_core::Mode;

use crate::support::*;

#[tokio::test]
async fn leading_punctuation_hides_no_look_alike_and_no_override() {
    for name in ["_x-tenant", "-x-tenant", ".._x_tenant", "_x-http-method", "-x-method-override"] {
        let mut request = get("/");
        for name in ["x-tenant", name, "_x-other"] {
            request.headers_mut().insert(name, 7.into());
        }
        sign_by_hand(&mut request, "sig1", BOT, &key(), &["x-tenant", "@method"], 0);
        let mut headers = request.headers().clone();
        let response = echo(&layer(Mode::Require), request).await;
        response.extensions().get::<agentsig_core::Verdict>().unwrap().align_headers(&mut headers);
        let kept = ["x-tenant", name, "_x-other"].map(|name| headers.contains_key(name));
        assert_eq!(kept, [true, false, true], "{name}");
    }
}
