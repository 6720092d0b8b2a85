package redisstore

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/providers"
	"github.com/querycache/querycache/providers/providertest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startRedis(t *testing.T) *redis.Client {
	server, err := testserver.StartRedis()
	must(t, err)
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	t.Cleanup(func() {
		must(t, client.Close())
		must(t, server.Close())
	})
	return client
}

func TestConformance(t *testing.T) {
	client := startRedis(t)
	providertest.Shared(t, func(*testing.T) providers.Shared { return New(client, Prefix(rand.Text())) })
}

func golden(t *testing.T, name string) string {
	b, err := os.ReadFile("../../testdata/formats/" + name)
	must(t, err)
	return strings.TrimSpace(string(b))
}

// The golden files hold the feed of epoch 1700000000000000 after instance "writer" has sent the
// slots 5 and 70000, and the notice of the next invalidation.
func TestFormatVersion1(t *testing.T) {
	const epoch = 1700000000000000
	client := startRedis(t)
	store := New(client)
	client.HSet(t.Context(), "querycache:meta", "run", client.InfoMap(t.Context(), "server").Item("Server", "run_id"))
	for line := range strings.Lines(golden(t, "feed-v1.txt")) {
		field, encoded, _ := strings.Cut(strings.TrimSpace(line), " ")
		value, err := hex.DecodeString(encoded)
		must(t, err)
		must(t, client.HSet(t.Context(), "querycache:meta", field, value).Err())
	}
	reply, err := store.Sync(t.Context(), providers.SyncRequest{Instance: "new", Lease: time.Hour})
	must(t, err)
	if reply.Position != (providers.Position{Epoch: epoch, Seq: 1}) || reply.Versions[5] != 1 || reply.Versions[70000] != 1 {
		t.Fatalf("the stored feed opens at %v", reply.Position)
	}

	subscription := client.Subscribe(t.Context(), "querycache:feed")
	defer subscription.Close()
	_, err = subscription.Receive(t.Context())
	must(t, err)
	reply, err = store.Sync(t.Context(), providers.SyncRequest{
		Instance: "new", Applied: providers.Position{Epoch: epoch}, Lease: time.Hour, Slots: []providers.Slot{6, 7}, Await: true,
	})
	must(t, err)
	want := []providers.Invalidation{{Seq: 1, From: "writer", Slots: []providers.Slot{5, 70000}}, {Seq: 2, From: "new", Slots: []providers.Slot{6, 7}}}
	if !reflect.DeepEqual(reply.Missed, want) {
		t.Errorf("Missed = %v, want %v", reply.Missed, want)
	}
	message, err := subscription.ReceiveMessage(t.Context())
	must(t, err)
	if notice := golden(t, "notice-v1.txt"); message.Payload != notice || !reflect.DeepEqual(parseNotice(notice).Appended, &want[1]) {
		t.Errorf("published %q, want %q, which reads as %v", message.Payload, notice, parseNotice(notice).Appended)
	}
}

func TestWhatCannotBeReadInvalidatesEverything(t *testing.T) {
	for _, message := range []string{"2 a 5", "1 a 5,x", "1 a 131072", "1 a", ""} {
		if got := parseMessage(message, 3); got.Seq != 3 || got.From != "" || !reflect.DeepEqual(got.Slots, providers.Everything()) {
			t.Errorf("message %q reads as %v", message, got)
		}
	}
	for _, payload := range []string{"2 1 1 1 1", "1 1 1", "1 x 1 1 1", ""} {
		if got := parseNotice(payload); got != (providers.Notice{}) {
			t.Errorf("notice %q reads as %v, want one that asks for a Sync", payload, got)
		}
	}
}

// The golden message is that of instance "writer", which has sent the slots 19951 and 36335 with this detail.
// Its bytes need both of the characters in which the variants of base64 differ, and would need padding.
func TestFormatVersion1WithDetail(t *testing.T) {
	want := providers.Invalidation{Seq: 1, From: "writer", Slots: []providers.Slot{19951, 36335}, Detail: []byte{1, 0, 0, 0xfb, 0xef, 0xff, 0x20}}
	message := golden(t, "message-detail-v1.txt")
	got := parseMessage(message, 1)
	if !reflect.DeepEqual(got, want) {
		t.Errorf("the message reads as %v, want %v", got, want)
	}
	// This is how a release that knows of no detail finds the slots.
	fields := strings.SplitN(message, " ", 3)
	if fields[0] != "1" || fields[2] != "19951,36335" {
		t.Errorf("an older release reads the message as %q", fields)
	}

	client := startRedis(t)
	_, err := New(client).Sync(t.Context(), providers.SyncRequest{Instance: want.From, Slots: want.Slots, Detail: want.Detail})
	must(t, err)
	stored := client.HGet(t.Context(), "querycache:meta", "f:1").Val()
	if stored != message {
		t.Errorf("the ring has %q, want %q", stored, message)
	}
}

func TestADetailThatIsTooLongForTheRingIsOnlyPublished(t *testing.T) {
	const longest = 4096 * 3 / 4 // The script's limit is on base64.
	client := startRedis(t)
	store := New(client)
	subscription := client.Subscribe(t.Context(), "querycache:feed")
	defer subscription.Close()
	_, err := subscription.Receive(t.Context())
	must(t, err)
	reply, err := store.Sync(t.Context(), providers.SyncRequest{Instance: "reader", Lease: time.Hour})
	must(t, err)

	for length, inRing := range map[int]bool{longest: true, longest + 1: false} {
		want := providers.Invalidation{Seq: reply.Seq + 1, From: "writer", Slots: []providers.Slot{5}, Detail: bytes.Repeat([]byte{0xff}, length)}
		_, err = store.Sync(t.Context(), providers.SyncRequest{Instance: want.From, Slots: want.Slots, Detail: want.Detail})
		must(t, err)
		message, err := subscription.ReceiveMessage(t.Context())
		must(t, err)
		if !reflect.DeepEqual(parseNotice(message.Payload).Appended, &want) {
			t.Errorf("a detail of %d bytes is not published whole", length)
		}

		if !inRing {
			want.Detail = nil
		}
		reply, err = store.Sync(t.Context(), providers.SyncRequest{Instance: "reader", Applied: reply.Position, Lease: time.Hour})
		must(t, err)
		if !reflect.DeepEqual(reply.Missed, []providers.Invalidation{want}) {
			t.Errorf("after a detail of %d bytes the reader gets %d invalidations, want one with the slots and %d bytes", length, len(reply.Missed), len(want.Detail))
		}
	}
}

func TestADetailThatCannotBeReadIsDropped(t *testing.T) {
	want := providers.Invalidation{Seq: 3, From: "a", Slots: []providers.Slot{5}}
	for _, message := range []string{"1 a+ 5", "1 a+AQAAA 5", "1 a+AQAA* 5", "1 a+AQAA+AQAA 5"} {
		got := parseMessage(message, 3)
		if !reflect.DeepEqual(got, want) {
			t.Errorf("message %q reads as %v", message, got)
		}
	}
}
