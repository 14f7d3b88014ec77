package main

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
)

type account struct {
	name, home string
	uid, gid   uint32
	groups     []uint32
}

func (a account) credential() *syscall.Credential {
	return &syscall.Credential{Uid: a.uid, Gid: a.gid, Groups: a.groups}
}

// readTable reads /etc/passwd or /etc/group, which a root agent may have replaced by anything.
// On a read-only root the tables cannot change, so they are read once.
var keptTables = sync.OnceValue(func() map[string][][]string {
	const canWrite = 2
	if syscall.Access("/etc/passwd", canWrite) == syscall.EROFS {
		return map[string][][]string{}
	}
	return nil
})

func readTable(path string, columns int) (rows [][]string) {
	if kept := keptTables(); kept != nil {
		if rows, known := kept[path]; known {
			return rows
		}
		defer func() { kept[path] = rows }()
	}
	file, _, err := openRegular(path, 0)
	if err != nil {
		return nil
	}
	defer file.Close()
	text, _ := io.ReadAll(io.LimitReader(file, 1<<20))
	for _, line := range strings.Split(string(text), "\n") {
		if row := strings.Split(line, ":"); len(row) >= columns {
			rows = append(rows, row)
		}
	}
	return rows
}

func parseID(text string) (uint32, bool) {
	id, err := strconv.ParseUint(text, 10, 31)
	return uint32(id), err == nil
}

// lookupUser takes Docker's forms: a name or a number, and optionally ":" and a group.
func lookupUser(spec string) (account, error) {
	user, group, hasGroup := strings.Cut(spec, ":")
	if user == "" {
		user = "0"
	}
	found := account{name: user, home: "/tmp"}
	var known bool
	found.uid, known = parseID(user)
	// As in Docker, a number that /etc/passwd lacks has the group 0.
	numeric := known
	for _, row := range readTable("/etc/passwd", 6) {
		uid, validUID := parseID(row[2])
		gid, validGID := parseID(row[3])
		if validUID && validGID && (numeric && uid == found.uid || !numeric && row[0] == user) {
			found, known = account{name: row[0], home: row[5], uid: uid, gid: gid}, true
			break
		}
	}
	if !known && user != "root" {
		return found, fmt.Errorf("the image has no user %q", user)
	}
	if gid, valid := parseID(group); valid {
		found.gid = gid
		return found, nil
	}
	for _, row := range readTable("/etc/group", 4) {
		gid, valid := parseID(row[2])
		if valid && hasGroup && row[0] == group {
			found.gid = gid
			return found, nil
		}
		if valid && !hasGroup && slices.Contains(strings.Split(row[3], ","), found.name) {
			found.groups = append(found.groups, gid)
		}
	}
	if hasGroup {
		return found, fmt.Errorf("the image has no group %q", group)
	}
	return found, nil
}
