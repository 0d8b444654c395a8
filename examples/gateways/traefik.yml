# traefik --configfile traefik.yml. The part for agentsig is in traefik-routes.yml.
global:
  checkNewVersion: false
  sendAnonymousUsage: false
entryPoints:
  web:
    address: 127.0.0.1:8080
providers:
  file:
    filename: traefik-routes.yml
