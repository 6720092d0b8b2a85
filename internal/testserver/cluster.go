package testserver

import (
	"context"
	"errors"
	"strconv"
)

const (
	clusterNodes = 3
	clusterSlots = 16384
	// busOffset is how far a node's port for other nodes lies above its port for clients.
	busOffset = 10000
)

// Cluster is a throwaway Redis Cluster of three masters without replicas.
type Cluster struct {
	nodes redisGroup
}

// StartCluster starts the nodes, shares the slots among them, and returns when
// each accepts writes.
func StartCluster() (*Cluster, error) {
	c := &Cluster{}
	if err := c.create(); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *Cluster) create() error {
	for i := range clusterNodes {
		node, err := startClusterNode()
		if err != nil {
			return err
		}
		c.nodes = append(c.nodes, node)

		addSlots := []any{"CLUSTER", "ADDSLOTS"}
		for slot := i * clusterSlots / clusterNodes; slot < (i+1)*clusterSlots/clusterNodes; slot++ {
			addSlots = append(addSlots, slot)
		}
		commands := [][]any{{"CLUSTER", "SET-CONFIG-EPOCH", i + 1}, addSlots}
		for _, earlier := range c.nodes[:i] {
			commands = append(commands, []any{"CLUSTER", "MEET", loopback, earlier.port})
		}
		for _, command := range commands {
			if _, err := node.do(context.Background(), command...); err != nil {
				return err
			}
		}
	}
	for _, node := range c.nodes {
		if err := node.awaitReply("cluster_state:ok", "CLUSTER", "INFO"); err != nil {
			return err
		}
	}
	return nil
}

// startClusterNode starts a node on two ports that lie busOffset apart, which Redis before 7 insists
// on. It takes a free port for the higher one, since adding the offset could pass the last port.
func startClusterNode() (node *Redis, err error) {
	err = onFreePort(func(busPort int) error {
		port := busPort - busOffset
		node, err = StartRedis("--cluster-enabled", "yes", "--port", strconv.Itoa(port))
		if err != nil {
			return err
		}
		node.port = port
		return nil
	})
	return node, err
}

// Nodes returns the servers.
func (c *Cluster) Nodes() []*Redis { return c.nodes }

// Addrs returns each node's host and port.
func (c *Cluster) Addrs() []string { return c.nodes.addrs() }

// Close stops the nodes and removes their files. It may be called again.
func (c *Cluster) Close() error { return c.nodes.close() }
