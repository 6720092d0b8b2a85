package walfollow_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/walfollow"
)

func ExampleStart() {
	ctx := context.Background()
	cache, err := querycache.New(querycache.Config{Policy: querycache.CacheAll()})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	follower, err := walfollow.Start(ctx, cache, walfollow.Config{
		DSN:         os.Getenv("FOLLOWER_URL"),
		Publication: "querycache",
	})
	if err != nil {
		log.Fatal(err) // it names the cause and the remedy
	}
	defer follower.Close() // before the cache is closed
}

func ExamplePublicationSQL() {
	sql, err := walfollow.PublicationSQL("querycache", "products", `sales."Order Lines"`)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(sql)
	// Output:
	// -- UPDATE and DELETE fail on a published table that has no primary key or other replica identity.
	// CREATE PUBLICATION "querycache" FOR TABLE "products", "sales"."Order Lines";
}
