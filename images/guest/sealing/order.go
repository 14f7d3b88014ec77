package sealing

import (
	"encoding/binary"
	"errors"
	"strconv"
)

// An Order tells a traced process what to run in place of the program that it asked for. The process passes it
// on to the agent's guest if it names a socket.
type Order struct {
	Program
	Socket string
	// Whether to look the program up in the agent's PATH again.
	IsSearched bool
	// Whether the last of the descriptors that come with the order is the program's file.
	SendsProgram bool
	// The number that each of the other descriptors must have.
	Descriptors []int
	// The user, the group and the supplementary groups.
	IDs   []int
	Umask int
	// The resource, the soft limit and the hard limit of each limit that is set.
	Limits []int
	// In place of a program: a signal and the process to send it to.
	Kill []int
}

// Arguments and variables are bytes, which JSON would change, so an order is a list of lists of strings.

func (o *Order) lists() ([]*[]string, []*[]int) {
	return []*[]string{&o.Argv, &o.Env}, []*[]int{&o.Descriptors, &o.IDs, &o.Limits, &o.Kill}
}

// Encode returns the order with its length in front.
func (o Order) Encode() []byte {
	all := [][]string{{o.Path, o.Folder, o.Socket, strconv.FormatBool(o.IsSearched), strconv.FormatBool(o.SendsProgram), strconv.Itoa(o.Umask)}}
	texts, numbers := o.lists()
	for _, list := range texts {
		all = append(all, *list)
	}
	for _, list := range numbers {
		var words []string
		for _, number := range *list {
			words = append(words, strconv.Itoa(number))
		}
		all = append(all, words)
	}
	data := make([]byte, 4)
	for _, list := range all {
		data = binary.BigEndian.AppendUint32(data, uint32(len(list)))
		for _, word := range list {
			data = append(binary.BigEndian.AppendUint32(data, uint32(len(word))), word...)
		}
	}
	binary.BigEndian.PutUint32(data, uint32(len(data)-4))
	return data
}

// DecodeOrder reads what follows an encoded order's length.
func DecodeOrder(data []byte) (o Order, err error) {
	take := func() int {
		if len(data) < 4 || int(binary.BigEndian.Uint32(data)) > len(data)-4 {
			err = errors.New("an order is malformed")
			return 0
		}
		size := int(binary.BigEndian.Uint32(data))
		data = data[4:]
		return size
	}
	list := func() (words []string) {
		for count := take(); count > 0 && err == nil; count-- {
			size := take()
			words, data = append(words, string(data[:size])), data[size:]
		}
		return words
	}
	head := append(list(), make([]string, 6)...)
	o.Path, o.Folder, o.Socket, o.IsSearched, o.SendsProgram = head[0], head[1], head[2], head[3] == "true", head[4] == "true"
	o.Umask, _ = strconv.Atoi(head[5])
	texts, numbers := o.lists()
	for _, target := range texts {
		*target = list()
	}
	for _, target := range numbers {
		for _, word := range list() {
			number, _ := strconv.Atoi(word)
			*target = append(*target, number)
		}
	}
	return o, err
}
