// Command program answers each instance.Request on its standard input with an instance.Reply on
// its standard output, both in gob encoding, until the input ends.
package main

import (
	"context"
	"encoding/gob"
	"errors"
	"io"
	"log"
	"os"

	"github.com/querycache/querycache/integration/compat/testdata/instance"
)

func main() {
	requests := gob.NewDecoder(os.Stdin)
	replies := gob.NewEncoder(os.Stdout)
	var served instance.Instance
	for {
		var request instance.Request
		err := requests.Decode(&request)
		if errors.Is(err, io.EOF) {
			return
		}
		if err != nil {
			log.Fatal(err)
		}
		if err := replies.Encode(served.Handle(context.Background(), request)); err != nil {
			log.Fatal(err)
		}
	}
}
