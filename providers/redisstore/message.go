package redisstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/querycache/querycache/providers"
)

// formatVersion begins every message and notice.
const formatVersion = "1"

// These mirror sync.lua.
const (
	slotsPerPage = 64
	slotWidth    = 6
)

var errBadReply = errors.New("redisstore: the feed's state is damaged: delete the meta key under the prefix")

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

// parseMessage reads "1 sender slot,slot". Whatever it cannot read invalidates everything,
// so a release with a newer format still invalidates this one.
func parseMessage(message string, seq uint64) providers.Invalidation {
	parts := strings.SplitN(message, " ", 3)
	if len(parts) == 3 && parts[0] == formatVersion {
		if slots, ok := parseSlots(parts[2]); ok {
			return providers.Invalidation{Seq: seq, From: strings.TrimPrefix(parts[1], "-"), Slots: slots}
		}
	}
	return providers.Invalidation{Seq: seq, Slots: providers.Everything()}
}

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

func formatVouches(vouches []providers.Vouch) (b []byte) {
	for _, v := range vouches {
		b = fmt.Appendf(b, "%s:%d:%s ", v.Name, max(v.Until.Microseconds(), 0), formatSlots(v.Slots))
	}
	return b
}

func parseVouches(text string) (vouches []providers.Vouch) {
	for field := range strings.FieldsSeq(text) {
		parts := append(strings.Split(field, ":"), "", "")
		until, _ := strconv.ParseInt(parts[1], 10, 64)
		slots, ok := parseSlots(parts[2])
		if !ok && parts[2] != "" {
			slots = providers.Everything()
		}
		vouches = append(vouches, providers.Vouch{Name: parts[0], Until: time.Duration(until) * time.Microsecond, Slots: slots})
	}
	return vouches
}

func parseNumbers(fields []string, into ...*uint64) (ok bool) {
	for i, n := range into {
		var err error
		if i >= len(fields) {
			return false
		}
		if *n, err = strconv.ParseUint(fields[i], 10, 64); err != nil {
			return false
		}
	}
	return true
}

// parseNotice reads "1 epoch seq awaited acknowledged", which a message may follow.
func parseNotice(payload string) providers.Notice {
	var n providers.Notice
	parts := strings.SplitN(payload, " ", 6)
	if parts[0] != formatVersion || !parseNumbers(parts[1:], &n.Epoch, &n.Seq, &n.Awaited, &n.Acknowledged) {
		return providers.Notice{}
	}
	if len(parts) == 6 {
		appended := parseMessage(parts[5], n.Seq)
		n.Appended = &appended
	}
	return n
}

func parseReply(fields []string, applied uint64) (providers.SyncReply, error) {
	const header = 8
	var r providers.SyncReply
	var clock, lease uint64
	if len(fields) < header || !parseNumbers(fields, &r.Epoch, &r.Seq, &r.Awaited, &r.Acknowledged, &clock, &lease) {
		return r, errBadReply
	}
	r.Clock, r.LongestLease = time.Duration(clock)*time.Microsecond, time.Duration(lease)*time.Microsecond
	r.Vouches = parseVouches(fields[header-2])
	items := fields[header:]
	if fields[header-1] == "feed" {
		for i, message := range items {
			r.Missed = append(r.Missed, parseMessage(message, applied+1+uint64(i)))
		}
		return r, nil
	}
	if len(items)*slotsPerPage != providers.Slots {
		return r, errBadReply
	}
	r.Versions = make([]uint64, providers.Slots)
	for i, page := range items {
		if page != "" && len(page) != slotsPerPage*slotWidth {
			return r, errBadReply
		}
		for j := 0; j*slotWidth < len(page); j++ {
			var wide [8]byte
			copy(wide[8-slotWidth:], page[j*slotWidth:])
			r.Versions[i*slotsPerPage+j] = binary.BigEndian.Uint64(wide[:])
		}
	}
	return r, nil
}
