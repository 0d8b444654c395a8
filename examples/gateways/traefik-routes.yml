# Traefik's dynamic configuration. In agentsig.toml: gateway = "traefik", and
# header_timeout_secs = 120, which is longer than Traefik keeps an unused connection.
http:
  middlewares:
    agentsig:
      forwardAuth: &check
        # Traefik refuses a body over maxBodySize. To let any size through unseen, remove these
        # two settings and the address's path, all three together.
        address: http://127.0.0.1:9091/body/whole
        forwardBody: true
        maxBodySize: 2097152
        maxResponseBodySize: 65536
        # With true, a caller behind a trusted proxy could name any method, host and path.
        trustForwardHeader: false
        # What matches is removed from the request, and then copied from agentsig's answer.
        authResponseHeadersRegex: (?i)^(agentsig|x-original-|x-rewrite-url)

    # With a CDN in front, use this one in place of agentsig, and set trustedIPs in traefik.yml.
    agentsig-behind-cdn:
      chain:
        middlewares: [agentsig-forget, agentsig-trusting]
    # Never use the second without the first, or a caller could name any method, host and path.
    agentsig-forget:
      headers:
        customRequestHeaders: { X-Forwarded-Method: "", X-Forwarded-Host: "", X-Forwarded-Uri: "" }
    agentsig-trusting:
      forwardAuth:
        <<: *check
        trustForwardHeader: true

  routers:
    site:
      rule: PathPrefix(`/`)
      # Before any middleware that changes the path.
      middlewares: [agentsig]
      service: site

  services:
    site:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
