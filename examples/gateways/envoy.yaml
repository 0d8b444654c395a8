# envoy -c envoy.yaml. In agentsig.toml: gateway = "envoy".
static_resources:
  listeners:
    - address: { socket_address: { address: 127.0.0.1, port_value: 8080 } }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: site
                use_remote_address: true
                route_config:
                  # Some frameworks would take a caller's word for the path.
                  request_headers_to_remove: [x-original-url, x-rewrite-url, x-forwarded-host]
                  virtual_hosts:
                    - name: site
                      domains: ["*"]
                      routes: [{ match: { prefix: / }, route: { cluster: site } }]
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      # agentsig must see every header that the site will, line for line.
                      allowed_headers: { patterns: [{ safe_regex: { regex: ".*" } }] }
                      encode_raw_headers: true
                      # A longer body counts as unseen. Stay within the listener's buffer limit, 1 MiB by default.
                      with_request_body: { max_request_bytes: 1048576, allow_partial_message: true, pack_as_bytes: true }
                      status_on_error: { code: ServiceUnavailable }
                      http_service:
                        server_uri: { uri: "http://agentsig", cluster: agentsig, timeout: 10s }
                        authorization_request:
                          # Envoy does not say that there is no body, and calls one whole that just fills
                          # its buffer, even if more follows. Keep the number equal to max_request_bytes.
                          # This is true only on routes where with_request_body is in force.
                          headers_to_add:
                            - key: x-envoy-auth-partial-body
                              value: "%CEL(request.size == 0 ? 'false' : request.size >= 1048576 ? 'true' : '')%"
                        authorization_response:
                          allowed_upstream_headers: { patterns: [{ prefix: agentsig- }] }
                          # For ask_for_signatures.
                          allowed_client_headers_on_success: { patterns: [{ exact: accept-signature }] }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: agentsig
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http_protocol_options: {} }
          # Less than agentsig's header_timeout_secs, so that no check is sent into a close.
          common_http_protocol_options: { idle_timeout: 20s }
      load_assignment:
        cluster_name: agentsig
        endpoints: [{ lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 9091 } } } }] }]
    - name: site
      load_assignment:
        cluster_name: site
        endpoints: [{ lb_endpoints: [{ endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 3000 } } } }] }]
