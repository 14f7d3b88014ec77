import unittest

from intervals import free_slots, merge


class IntervalsTest(unittest.TestCase):
    def test_a_meeting_inside_another_changes_nothing(self) -> None:
        self.assertEqual(merge([(0, 60), (10, 20)]), [(0, 60)])

    def test_a_gap_of_just_the_length_is_free(self) -> None:
        self.assertEqual(free_slots([(0, 30)], (0, 60), 30), [(30, 60)])
