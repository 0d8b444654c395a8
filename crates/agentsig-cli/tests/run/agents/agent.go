// Follows a redirect, retries once and posts, on loopback, as the manual says to.
package main

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
)

func text(response *http.Response, err error) string {
	if err != nil {
		panic(err)
	}
	body, _ := io.ReadAll(response.Body)
	return string(body)
}

func main() {
	proxy, _ := url.Parse(os.Getenv("HTTPS_PROXY"))
	http.DefaultTransport.(*http.Transport).Proxy = http.ProxyURL(proxy)

	site := os.Args[1]
	text(http.Get(site + "/start"))
	page := text(http.Get(site + "/start"))
	fmt.Println(page, text(http.Post(site+"/echo", "text/plain", strings.NewReader("order"))))
}
