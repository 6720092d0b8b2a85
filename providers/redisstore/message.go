package redisstore

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/querycache/querycache/providers"
)

// These are the same in sync.lua.
const (
	// formatVersion begins every message and notice.
	formatVersion = "1"
	// noSender stands in a message for an invalidation that the script itself has appended.
	noSender = "-"
	// beforeDetail stands between a message's sender and its detail. A release that knows of no detail
	// takes both for the sender's name, and so reads the slots as it always has.
	beforeDetail = "+"
	// A page has the versions of slotsPerPage slots, each a big-endian number of versionBytes.
	slotsPerPage = 64
	versionBytes = 6
)

// The script's reply is a list of strings: six numbers, the table leases, the kind of the items that
// follow, and those items.
const (
	replyTableLeases = 6
	replyKind        = 7
	replyItems       = 8

	// kindMessages says that the items are the messages that were missed. Otherwise they are pages.
	kindMessages = "feed"
)

var errBadReply = errors.New("redisstore: the feed's state is damaged: delete the meta key under the prefix")

// formatSlots writes "slot,slot". It keeps each in range, so that the script's pages stay bounded.
func formatSlots(slots []providers.Slot) []byte {
	var b []byte
	for i, slot := range slots {
		if i > 0 {
			b = append(b, ',')
		}
		b = strconv.AppendUint(b, uint64(slot%providers.Slots), 10)
	}
	return b
}

// parseSlots reads "slot,slot". An empty list is not valid.
func parseSlots(list string) (slots []providers.Slot, ok bool) {
	for number := range strings.SplitSeq(list, ",") {
		slot, err := strconv.ParseUint(number, 10, 32)
		if err != nil || slot >= providers.Slots {
			return nil, false
		}
		slots = append(slots, providers.Slot(slot))
	}
	return slots, true
}

// parseMessage reads "1 sender slot,slot" or "1 sender+detail slot,slot". Whatever it cannot read
// invalidates everything, so a release with a newer format still invalidates this one.
func parseMessage(message string, seq uint64) providers.Invalidation {
	format, rest, _ := strings.Cut(message, " ")
	sender, list, _ := strings.Cut(rest, " ")
	slots, ok := parseSlots(list)
	if format != formatVersion || !ok {
		return providers.Invalidation{Seq: seq, Slots: providers.Everything()}
	}
	sender, detail, _ := strings.Cut(sender, beforeDetail)
	return providers.Invalidation{Seq: seq, From: strings.TrimPrefix(sender, noSender), Slots: slots, Detail: parseDetail(detail)}
}

func formatDetail(detail []byte) string { return base64.RawURLEncoding.EncodeToString(detail) }

// parseDetail returns nil for a detail that is missing or damaged.
func parseDetail(text string) []byte {
	detail, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(detail) == 0 {
		return nil
	}
	return detail
}

// formatTableLeases writes "name:until:slots " for each, with until in microseconds.
func formatTableLeases(leases []providers.Vouch) []byte {
	var b []byte
	for _, lease := range leases {
		b = fmt.Appendf(b, "%s:%d:%s ", lease.Name, max(lease.Until.Microseconds(), 0), formatSlots(lease.Slots))
	}
	return b
}

// parseTableLeases reads what formatTableLeases writes. Damage errs on the safe side: an end that is
// not a number has passed, and slots that cannot be read stand for every entry.
func parseTableLeases(text string) []providers.Vouch {
	var leases []providers.Vouch
	for field := range strings.FieldsSeq(text) {
		name, rest, _ := strings.Cut(field, ":")
		end, rest, _ := strings.Cut(rest, ":")
		list, _, _ := strings.Cut(rest, ":")
		microseconds, _ := strconv.ParseInt(end, 10, 64)
		slots, ok := parseSlots(list)
		if !ok && list != "" { // A publication may have no tables.
			slots = providers.Everything()
		}
		leases = append(leases, providers.Vouch{Name: name, Until: time.Duration(microseconds) * time.Microsecond, Slots: slots})
	}
	return leases
}

// parseNumbers reads the first fields into the given variables, and reports whether it could.
func parseNumbers(fields []string, into ...*uint64) (ok bool) {
	if len(fields) < len(into) {
		return false
	}
	for i, variable := range into {
		n, err := strconv.ParseUint(fields[i], 10, 64)
		if err != nil {
			return false
		}
		*variable = n
	}
	return true
}

// parseNotice reads "1 epoch seq awaited acknowledged", which a message may follow. For anything
// else it returns the zero Notice, which makes the instance call Sync.
func parseNotice(payload string) providers.Notice {
	const messageField = 5
	fields := strings.SplitN(payload, " ", messageField+1)
	var n providers.Notice
	ok := parseNumbers(fields[1:], &n.Epoch, &n.Seq, &n.Awaited, &n.Acknowledged)
	if fields[0] != formatVersion || !ok {
		return providers.Notice{}
	}
	if len(fields) > messageField {
		appended := parseMessage(fields[messageField], n.Seq)
		n.Appended = &appended
	}
	return n
}

// parseReply reads the script's reply to a request. Messages do not carry their Seq: they follow on
// from the one that the request had applied.
func parseReply(fields []string, appliedSeq uint64) (providers.SyncReply, error) {
	var reply providers.SyncReply
	var clock, longestLease uint64
	ok := parseNumbers(fields, &reply.Epoch, &reply.Seq, &reply.Awaited, &reply.Acknowledged, &clock, &longestLease)
	if !ok || len(fields) < replyItems {
		return providers.SyncReply{}, errBadReply
	}
	reply.Clock = time.Duration(clock) * time.Microsecond
	reply.LongestLease = time.Duration(longestLease) * time.Microsecond
	reply.Vouches = parseTableLeases(fields[replyTableLeases])

	items := fields[replyItems:]
	if fields[replyKind] == kindMessages {
		for i, message := range items {
			reply.Missed = append(reply.Missed, parseMessage(message, appliedSeq+1+uint64(i)))
		}
		return reply, nil
	}
	var err error
	reply.Versions, err = parsePages(items)
	return reply, err
}

// parsePages returns the version of every slot. A page is empty if all its versions are zero.
func parsePages(pages []string) ([]uint64, error) {
	if len(pages)*slotsPerPage != providers.Slots {
		return nil, errBadReply
	}
	versions := make([]uint64, providers.Slots)
	for i, page := range pages {
		if page == "" {
			continue
		}
		if len(page) != slotsPerPage*versionBytes {
			return nil, errBadReply
		}
		for j := range slotsPerPage {
			var padded [8]byte
			copy(padded[len(padded)-versionBytes:], page[j*versionBytes:])
			versions[i*slotsPerPage+j] = binary.BigEndian.Uint64(padded[:])
		}
	}
	return versions, nil
}
