# traefik --configfile traefik.yml. The part for agentsig is in traefik-routes.yml.
global:
  checkNewVersion: false
  sendAnonymousUsage: false
entryPoints:
  web:
    address: 127.0.0.1:8080
    # With a CDN in front, its networks:
    # forwardedHeaders: { trustedIPs: [203.0.113.0/24] }
providers:
  file:
    filename: traefik-routes.yml
