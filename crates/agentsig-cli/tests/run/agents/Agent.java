// Follows a redirect, retries once and posts, with the client that is named, as the manual says to.
import java.io.*;
import java.net.*;
import java.net.http.*;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import javax.net.ssl.*;

class Agent {
    static void useProxy() throws Exception {
        var proxy = URI.create(System.getenv("AGENTSIG_PROXY"));
        ProxySelector.setDefault(ProxySelector.of(new InetSocketAddress(proxy.getHost(), proxy.getPort())));
        System.setProperty("jdk.http.auth.tunneling.disabledSchemes", "");
        Authenticator.setDefault(new Authenticator() {
            protected PasswordAuthentication getPasswordAuthentication() {
                if (getRequestorType() != RequestorType.PROXY) return null;
                var password = System.getenv("AGENTSIG_PROXY_PASSWORD").toCharArray();
                return new PasswordAuthentication(System.getenv("AGENTSIG_PROXY_USERNAME"), password);
            }
        });
        var store = KeyStore.getInstance("PKCS12");
        store.load(null);
        var file = new FileInputStream(System.getenv("AGENTSIG_CA_FILE"));
        for (var authority : CertificateFactory.getInstance("X.509").generateCertificates(file)) {
            store.setCertificateEntry("ca" + store.size(), authority);
        }
        var trust = TrustManagerFactory.getInstance("PKIX");
        trust.init(store);
        var tls = SSLContext.getInstance("TLS");
        tls.init(null, trust.getTrustManagers(), null);
        SSLContext.setDefault(tls);
    }

    static String send(String client, String url, String body) throws Exception {
        if (client.equals("HttpClient")) {
            var request = HttpRequest.newBuilder(URI.create(url));
            if (body != null) request.POST(HttpRequest.BodyPublishers.ofString(body));
            var builder = HttpClient.newBuilder().authenticator(Authenticator.getDefault());
            var http = builder.followRedirects(HttpClient.Redirect.NORMAL).build();
            return http.send(request.build(), HttpResponse.BodyHandlers.ofString()).body();
        }
        var connection = (HttpURLConnection) URI.create(url).toURL().openConnection();
        connection.setDoOutput(body != null);
        if (body != null) connection.getOutputStream().write(body.getBytes());
        if (connection.getResponseCode() != 200) return null;
        return new String(connection.getInputStream().readAllBytes());
    }

    public static void main(String[] arguments) throws Exception {
        useProxy();
        String client = arguments[0], site = arguments[1];
        send(client, site + "/start", null);
        System.out.println(send(client, site + "/start", null) + " " + send(client, site + "/echo", "order"));
    }
}
