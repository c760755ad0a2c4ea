"""Two-line element sets for the tests."""


def two_lines(number="00123", day="24060.25", drag=" 20000-3", kind=0, motion=15.1):
    """An invented set, without checksums."""
    return (
        f"1 {number}U 20011C   {day:0<14}  .00000000  00000+0 {drag} {kind}  100\n"
        f"2 {number}  97.0000  20.0000 0012000  60.0000  10.0000 {motion:11.8f}  200\n"
    )
