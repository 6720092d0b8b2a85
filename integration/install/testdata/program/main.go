// This is the program that TestInstall builds outside the checkout.
package main

import (
	"database/sql"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache"
	_ "github.com/querycache/querycache/providers/redisstore"
)

func main() {
	cache, err := querycache.New(querycache.Config{Policy: querycache.CacheAll(), CatalogWait: time.Minute})
	check(err)
	defer cache.Close()
	sql.Register("cached", cache.Driver(stdlib.GetDefaultDriver()))
	db, err := sql.Open("cached", os.Args[1])
	check(err)
	defer db.Close()

	read := func() {
		var v string
		check(db.QueryRow(`SELECT v FROM t WHERE id = $1`, 1).Scan(&v))
		fmt.Printf("%s: misses=%d hits=%d\n", v, cache.Stats().Misses, cache.Stats().Hits)
	}
	read()
	read()
	_, err = db.Exec(`UPDATE t SET v = 'uno' WHERE id = 1`)
	check(err)
	read()
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
